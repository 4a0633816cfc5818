//! One direction of a WAN: a relay that keeps its address while the member behind it restarts.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

#[derive(Default)]
struct State {
    target: Option<SocketAddr>,
    is_cut: bool,
    open: Vec<TcpStream>,
    /// Connections whose first bytes hold one of these texts carry nothing, and learn nothing of that.
    silenced: Vec<String>,
    carried: usize,
    /// A bit is flipped in the byte that is carried as this one.
    damages: bool,
    /// For each connection and direction.
    bytes_per_second: Option<usize>,
    connections: usize,
    /// The start of what each connection has carried: towards its target, and back.
    recordings: Vec<[Vec<u8>; 2]>,
}

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Link {
    pub(crate) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let weak = Arc::downgrade(&link.state);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { return };
                let mut state = state.lock().unwrap();
                let Some(Ok(far)) = state.target.filter(|_| !state.is_cut).map(TcpStream::connect) else { continue };
                let first_bytes = Arc::new(OnceLock::new());
                state.recordings.push(Default::default());
                for (way, (from, to)) in [(&near, &far), (&far, &near)].into_iter().enumerate() {
                    let track = (state.connections, way);
                    to.set_nodelay(true).unwrap();
                    let (from, to, state) = (from.try_clone().unwrap(), to.try_clone().unwrap(), weak.clone());
                    let first_bytes = first_bytes.clone();
                    std::thread::spawn(move || carry(from, to, track, &first_bytes, &state));
                }
                state.open.push(near);
                state.connections += 1;
            }
        });
        link
    }

    /// With no target the link leads nowhere, so that it never reaches whoever gets the port next.
    pub(crate) fn lead_to(&self, target: Option<SocketAddr>) {
        self.state.lock().unwrap().target = target;
    }

    pub(crate) fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        state.open.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    /// What is held back arrives late, once the link heals.
    pub(crate) fn silence(&self, first_bytes: &str) {
        self.state.lock().unwrap().silenced.push(first_bytes.into());
    }

    pub(crate) fn heal(&self) {
        let mut state = self.state.lock().unwrap();
        (state.is_cut, state.silenced) = (false, Vec::new());
    }

    pub(crate) fn throttle(&self, bytes_per_second: Option<usize>) {
        self.state.lock().unwrap().bytes_per_second = bytes_per_second;
    }

    /// How many it has ever carried.
    pub(crate) fn connections(&self) -> usize {
        self.state.lock().unwrap().connections
    }

    pub(crate) fn carried(&self) -> usize {
        self.state.lock().unwrap().carried
    }

    /// What senders have said on it, decompressed.
    pub(crate) fn bulk_towards(&self) -> String {
        self.transcript(0)
    }

    /// What the receiver has answered.
    pub(crate) fn bulk_back(&self) -> String {
        self.transcript(1)
    }

    fn transcript(&self, way: usize) -> String {
        let mut text = String::new();
        for recording in &self.state.lock().unwrap().recordings {
            let mut channel = tidegate_wire::Channel::new(Instant::now());
            channel.handle_bytes(&recording[way], Instant::now());
            std::iter::from_fn(|| channel.poll_message().unwrap())
                .for_each(|message| text += &format!("{message:?}\n"));
        }
        text
    }

    /// Flips a bit in the next long stretch of bytes on its way to the receiver.
    pub(crate) fn damage_next_batch(&self) {
        self.state.lock().unwrap().damages = true;
    }
}

fn carry(
    mut from: TcpStream,
    mut to: TcpStream,
    (connection, way): (usize, usize),
    first_bytes: &OnceLock<String>,
    state: &Weak<Mutex<State>>,
) {
    let mut buffer = vec![0; 64 << 10];
    let rate = || state.upgrade().and_then(|state| state.lock().unwrap().bytes_per_second);
    while let Ok(count @ 1..) = from.read(&mut buffer)
        && let Some(state) = state.upgrade()
    {
        let first_bytes = first_bytes.get_or_init(|| String::from_utf8_lossy(&buffer[..count]).into_owned());
        while state.lock().unwrap().silenced.iter().any(|text| first_bytes.contains(text)) {
            std::thread::sleep(Duration::from_millis(5));
        }
        let mut state = state.lock().unwrap();
        if way == 0 && count > 1_000 && std::mem::take(&mut state.damages) {
            buffer[count - 1] ^= 1;
        }
        state.carried += count;
        if state.carried < 1 << 20 {
            state.recordings[connection][way].extend(&buffer[..count]);
        }
        drop(state);
        let pass = |piece: &[u8]| {
            std::thread::sleep(
                rate().map_or(Duration::ZERO, |rate| Duration::from_secs_f64(piece.len() as f64 / rate as f64)),
            );
            to.write_all(piece)
        };
        if buffer[..count].chunks(rate().map_or(count, |_| 1024)).try_for_each(pass).is_err() {
            break;
        }
    }
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}
