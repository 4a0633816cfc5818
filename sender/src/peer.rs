//! A connection for requests and repairs, on which one thing is asked at a time.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tidegate_cluster::{SenderDefinition, Shards};
use tidegate_event::{Epoch, SiteName};
use tidegate_queue::Letter;
use tidegate_wire::{
    Atlas, Channel, Founding, Hello, Manifest, Message, Request, Response, SILENCE_LIMIT, Sequence, Timing, WireError,
};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::dialler::{Socket, Traffic, now};
use crate::{Dialler, LinkError};

/// How long an operator's command waits for the link.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Peer {
    site: SiteName,
    address: String,
    pub(crate) founding: Founding,
    outbox: mpsc::Sender<Message>,
    inbox: mpsc::Receiver<Result<Message, LinkError>>,
    carried: Arc<AtomicU64>,
    sent: Sequence,
    /// The notices that both ends hold.
    shared: Atlas,
    _pump: AbortOnDropHandle<()>,
}

/// What an exchange of notices has shown.
pub(crate) struct Exchanged {
    pub(crate) atlas: Atlas,
    pub(crate) epochs: BTreeSet<Epoch>,
    /// The least by which the remote clock can be ahead, or behind if negative.
    pub(crate) clock_offset_millis: i64,
    /// Without the time that the remote site took to answer.
    pub(crate) round_trip: Duration,
}

impl Peer {
    pub(crate) async fn connect(
        shards: &Shards,
        dialler: &Dialler,
        site: &SiteName,
        address: &str,
    ) -> Result<Self, LinkError> {
        let founding = shards.serving()?.founding();
        let socket = tokio::time::timeout(SILENCE_LIMIT, dialler.dial(address.into(), site)).await;
        let socket = socket.unwrap_or_else(|_| Err(io::Error::other("the connection timed out")));
        let socket = socket.map_err(|cause| LinkError::Lost(format!("{address}: {cause}")))?;
        let ((outbox, outgoing), (incoming, inbox), carried) = (mpsc::channel(1), mpsc::channel(1), Arc::default());
        let pump = Pump { socket, outgoing, incoming, carried: Arc::clone(&carried) };
        let (_pump, (sent, shared)) = (AbortOnDropHandle::new(tokio::spawn(pump.run())), Default::default());
        let mut peer =
            Self { site: site.clone(), address: address.into(), founding, outbox, inbox, carried, sent, shared, _pump };
        let hello = Hello { from: shards.site().clone(), founding, to: site.clone(), shard: None };
        match peer.say(Message::Hello(hello)).await? {
            Message::Welcome(founding) => Ok(Self { founding, ..peer }),
            _ => Err(WireError::OutOfTurn.into()),
        }
    }

    /// Dials at once, and tries every address for a while.
    pub(crate) async fn reach(
        shards: &Shards,
        dialler: &Dialler,
        name: &str,
        sender: &SenderDefinition,
    ) -> Result<Self, LinkError> {
        let dialler = &dialler.of_sender(shards, name, sender);
        let (deadline, mut trouble) = (Instant::now() + PATIENCE, "it does not answer".to_owned());
        for address in sender.addresses.iter().cycle() {
            let share = PATIENCE / sender.addresses.len().min(5) as u32;
            let attempt = Self::connect(shards, dialler, &sender.site, address);
            match tokio::time::timeout_at(deadline.min(Instant::now() + share), attempt).await {
                Ok(Err(LinkError::Lost(cause))) => trouble = cause,
                Ok(outcome) => return outcome,
                Err(_) => {}
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
            if Instant::now() >= deadline {
                break;
            }
        }
        Err(LinkError::Lost(format!("site {} cannot be reached within 10 s: {trouble}", sender.site)))
    }

    /// The bytes that have crossed the connection, both ways.
    pub(crate) fn carried(&self) -> u64 {
        self.carried.load(Ordering::Relaxed)
    }

    pub(crate) async fn ask(&mut self, request: Request) -> Result<Response, LinkError> {
        self.ask_timed(request).await.map(|(_, response)| response)
    }

    /// Each end tells the other the notices that it lacks.
    pub(crate) async fn exchange(&mut self, shards: &Shards) -> Result<Exchanged, LinkError> {
        let news = shards.board().await?.atlas.tell(&mut self.shared);
        let (before, began) = (shards.wall(), Instant::now());
        let (Timing { asked, answered }, Response::Exchange { news, epochs }) =
            self.ask_timed(Request::Exchange(news)).await?
        else {
            return Err(WireError::OutOfTurn.into());
        };
        let [least, most] = [(answered, shards.wall()), (asked, before)]
            .map(|(theirs, ours)| theirs.millis() as i64 - ours.millis() as i64);
        let round_trip = began.elapsed().saturating_sub(answered.since(asked));
        self.shared.hear(news);
        let atlas = shards.hear(&self.site, self.shared.clone()).await?.atlas;
        Ok(Exchanged { atlas, epochs, round_trip, clock_offset_millis: least.max(0) + most.min(0) })
    }

    /// Sends a batch that has no deltas. Gives the versions that are rejected.
    pub(crate) async fn push(&mut self, manifest: Manifest, runs: Bytes) -> Result<Vec<Letter>, LinkError> {
        self.sent = self.sent.next();
        let (mut answer, mut letters) = (self.say(Message::Batch(self.sent, manifest, runs)).await?, Vec::new());
        while let Message::Rejected(reason, runs) = &answer {
            letters.extend(Letter::split(runs, reason)?);
            answer = self.hear().await?;
        }
        if answer == Message::Ack(self.sent) { Ok(letters) } else { Err(WireError::OutOfTurn.into()) }
    }

    async fn ask_timed(&mut self, request: Request) -> Result<(Timing, Response), LinkError> {
        match self.say(Message::Request(request)).await? {
            Message::Response(timing, response) => Ok((timing, response)),
            _ => Err(WireError::OutOfTurn.into()),
        }
    }

    async fn say(&mut self, message: Message) -> Result<Message, LinkError> {
        let _ = self.outbox.send(message).await;
        self.hear().await
    }

    async fn hear(&mut self) -> Result<Message, LinkError> {
        let heard = self.inbox.recv().await.unwrap_or_else(|| Err(LinkError::Lost("the connection is closed".into())));
        heard.map_err(|cause| LinkError::Lost(format!("{}: {cause}", self.address)))
    }
}

/// Keeps the connection alive while either end takes its time.
struct Pump {
    socket: Socket,
    outgoing: mpsc::Receiver<Message>,
    incoming: mpsc::Sender<Result<Message, LinkError>>,
    carried: Arc<AtomicU64>,
}

impl Pump {
    async fn run(mut self) {
        let Err(cause) = self.carry().await;
        let _ = self.incoming.send(Err(cause)).await;
    }

    async fn carry(&mut self) -> Result<Infallible, LinkError> {
        let (mut channel, mut input) = (Channel::new(now()), vec![0; 16 << 10]);
        loop {
            match channel.poll_message()? {
                Some(Message::Heartbeat) => {}
                Some(Message::Refusal(reason)) => return Err(LinkError::Lost(reason)),
                Some(message) => drop(self.incoming.send(Ok(message)).await),
                None => tokio::select! {
                                    biased;
                                    Some(message) = self.outgoing.recv() => channel.send(message, now()),
                                    traffic = self.socket.next(&mut input, channel.transmit()) => {
                                        let traffic @ (Traffic::Read(count) | Traffic::Wrote(count)) = traffic?;
                                        self.carried.fetch_add(count as u64, Ordering::Relaxed);
                self.socket.count_payload(channel.take_payload());
                                        match traffic {
                                            Traffic::Read(_) => channel.handle_bytes(&input[..count], now()),
                                            Traffic::Wrote(_) => channel.handle_sent(count),
                                        }
                                    }
                                    () = tokio::time::sleep_until(channel.poll_timeout().into()) => channel.handle_timeout(now())?,
                                },
            }
        }
    }
}
