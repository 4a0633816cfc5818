//! Connections in memory. Each keeps its bytes in order, as TCP does, but has its own delay and can outlive its
//! sender, so batches overtake each other and arrive again.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tidegate_receiver::Receiver;
use tidegate_sender::Dialler;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

const BUFFER_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Link {
    is_cut: bool,
    /// Nothing arrives before this.
    silent_until: Option<Instant>,
    relays: JoinSet<()>,
    /// What each connection has carried towards the receiver.
    recordings: Vec<Vec<u8>>,
}

struct Inner {
    links: BTreeMap<(usize, usize), Link>,
    receivers: BTreeMap<usize, (Receiver, JoinSet<()>)>,
    dice: Rng,
    carried: usize,
}

#[derive(Clone)]
pub(crate) struct Network(Arc<Mutex<Inner>>);

impl Network {
    pub(crate) fn new(dice: Rng) -> Self {
        Self(Arc::new(Mutex::new(Inner { links: BTreeMap::new(), receivers: BTreeMap::new(), dice, carried: 0 })))
    }

    pub(crate) fn dialler(&self, from: usize) -> Dialler {
        let network = self.clone();
        Dialler::new(move |address: String, _| {
            std::future::ready(network.connect((from, address.parse().unwrap_or(usize::MAX))))
        })
    }

    pub(crate) fn attach(&self, site: usize, receiver: Option<Receiver>) {
        let mut inner = self.0.lock();
        inner.receivers.remove(&site);
        inner.receivers.extend(receiver.map(|receiver| (site, (receiver, JoinSet::new()))));
    }

    pub(crate) fn cut(&self, link: (usize, usize)) {
        self.with(link, |link| (link.is_cut, link.relays) = (true, JoinSet::new()));
    }

    pub(crate) fn heal(&self, link: (usize, usize)) {
        self.with(link, |link| link.is_cut = false);
    }

    pub(crate) fn silence(&self, link: (usize, usize), duration: Duration) {
        self.with(link, |link| link.silent_until = Some(Instant::now() + duration));
    }

    /// Has all that some earlier connection carried arrive once more.
    pub(crate) fn duplicate(&self, link: (usize, usize), dice: &mut Rng) {
        let recording = self.with(link, |link| dice.choice(&link.recordings).cloned());
        if let Some((recording, Ok(mut stream))) = recording.map(|recording| (recording, self.connect(link))) {
            let replay = async move {
                let _ = stream.write_all(&recording).await;
                let _ = stream.read_to_end(&mut Vec::new()).await;
            };
            self.with(link, |link| drop(link.relays.spawn(replay)));
        }
    }

    pub(crate) fn carried(&self) -> usize {
        self.0.lock().carried
    }

    /// Ends every connection, which hold the network in turn.
    pub(crate) fn close(&self) {
        let mut inner = self.0.lock();
        (inner.links, inner.receivers) = Default::default();
    }

    fn with<T>(&self, link: (usize, usize), work: impl FnOnce(&mut Link) -> T) -> T {
        work(self.0.lock().links.entry(link).or_default())
    }

    fn connect(&self, ends: (usize, usize)) -> io::Result<DuplexStream> {
        let Inner { links, receivers, dice, .. } = &mut *self.0.lock();
        let link = links.entry(ends).or_default();
        let (receiver, sessions) =
            receivers.get_mut(&ends.1).filter(|_| !link.is_cut).ok_or(io::ErrorKind::ConnectionRefused)?;
        let ((sender_end, near), (far, receiver_end)) =
            (tokio::io::duplex(BUFFER_BYTES), tokio::io::duplex(BUFFER_BYTES));
        let receiver = receiver.clone();
        sessions.spawn(async move { drop(receiver.converse(receiver_end, None, "simulated").await) });
        let longest = if dice.u8(..8) == 0 { 2000 } else { 50 };
        let delay = Duration::from_millis(dice.u64(1..longest));
        let ((from_sender, to_sender), (from_receiver, to_receiver)) = (tokio::io::split(near), tokio::io::split(far));
        link.relays.spawn(self.clone().relay(ends, delay, Some(link.recordings.len()), from_sender, to_receiver));
        link.relays.spawn(self.clone().relay(ends, delay, None, from_receiver, to_sender));
        link.recordings.push(Vec::new());
        Ok(sender_end)
    }

    async fn relay(
        self,
        link: (usize, usize),
        delay: Duration,
        recording: Option<usize>,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) {
        let (under_way, mut arriving) = mpsc::unbounded_channel();
        let take = async move {
            let mut bytes = Vec::with_capacity(512);
            while let Ok(1..) = from.read_buf(&mut bytes).await {
                let _ = under_way.send((Instant::now() + delay, bytes.split_off(0)));
            }
        };
        let deliver = async {
            while let Some((due, bytes)) = arriving.recv().await {
                sleep_until(self.with(link, |link| link.silent_until).map_or(due, |until| until.max(due))).await;
                self.0.lock().carried += bytes.len();
                if let Some(recording) = recording {
                    self.with(link, |link| link.recordings[recording].extend(&bytes));
                }
                let _ = to.write_all(&bytes).await;
            }
            let _ = to.shutdown().await;
        };
        tokio::join!(take, deliver);
    }
}
