//! One shard's link to one site, as a state machine: `handle_*` takes input, `poll_*` yields output.

use std::fmt::Display;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tidegate_cluster::LinkMeters;
use tidegate_event::{Epoch, SiteName, Time};
use tidegate_queue::{Backoff, Continuity, Dispatcher, Letter, QueueState, Report, Stall, Supply};
use tidegate_wire::{Channel, Hello, Message, SILENCE_LIMIT, Sequence, WireError};

use crate::pace::Pace;
use crate::packer::Packer;

/// No batch is made while this much waits for the socket, so a slow link holds positions rather than events.
const UNSENT_BYTES: usize = 64 << 10;

pub(crate) const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
const WHILE_PAUSED: Duration = Duration::from_secs(3600);

/// Where a link leads, and in whose name.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) hello: Hello,
    pub(crate) addresses: Vec<String>,
    /// The epoch that vouches for the changes after these records, one for each shard. A destroyed region is the
    /// only thing that a shard gives up without a change to say so.
    pub(crate) epoch_after: (Epoch, Vec<u64>),
    pub(crate) is_paused: bool,
}

#[derive(Debug)]
enum Phase {
    Waiting { until: Instant },
    Dialling { until: Instant },
    Greeting(Channel),
    Open(Channel),
}

/// What has been said on one connection. A batch is passed only once its dead letters are on disk.
#[derive(Debug)]
struct Talk {
    /// The last batch that the receiver has acknowledged.
    heard: Sequence,
    passed: Sequence,
    letters: Vec<Letter>,
    /// While letters are being stored, the last batch that has no others.
    burying: Option<Sequence>,
    pace: Pace,
}

impl Talk {
    fn new(now: Instant) -> Self {
        let (heard, passed, letters, burying) = Default::default();
        Self { heard, passed, letters, burying, pace: Pace::new(now) }
    }
}

#[derive(Debug)]
pub(crate) struct Link {
    route: Route,
    phase: Phase,
    talk: Talk,
    backoff: Backoff,
    dispatcher: Dispatcher,
    packer: Packer,
    /// When a batch that is being filled is due.
    due: Option<Instant>,
    failures: u64,
    /// What ended the last connection, until one proves to work.
    trouble: Option<(QueueState, String)>,
    continuity: Continuity,
    /// When the oldest change of each batch was committed that has lately been acknowledged.
    acknowledged: Vec<Time>,
}

impl Link {
    pub(crate) fn new(route: Route, dispatcher: Dispatcher, packer: Packer, seed: u64, now: Instant) -> Self {
        let (phase, talk, backoff) =
            (Phase::Waiting { until: now }, Talk::new(now), Backoff::new(LONGEST_BACKOFF, seed));
        let continuity = Continuity { run: seed >> 1, ..Continuity::default() };
        Self {
            route,
            phase,
            talk,
            backoff,
            dispatcher,
            packer,
            due: None,
            failures: 0,
            trouble: None,
            continuity,
            acknowledged: Vec::new(),
        }
    }

    /// The address to connect to, once it is time to.
    pub(crate) fn poll_dial(&mut self, now: Instant) -> Option<String> {
        if !matches!(self.phase, Phase::Waiting { until } if now >= until) {
            None
        } else if self.route.is_paused {
            self.phase = Phase::Waiting { until: now + WHILE_PAUSED };
            None
        } else {
            self.phase = Phase::Dialling { until: now + SILENCE_LIMIT };
            Some(self.route.addresses[0].clone())
        }
    }

    pub(crate) fn site(&self) -> &SiteName {
        &self.route.hello.to
    }

    /// True between connections: the driver drops its socket, or its attempt at one, and any storing of letters.
    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Waiting { .. })
    }

    pub(crate) fn handle_connected(&mut self, now: Instant) {
        let mut channel = Channel::new(now);
        channel.send(Message::Hello(self.route.hello.clone()), now);
        self.phase = Phase::Greeting(channel);
    }

    pub(crate) fn handle_lost(&mut self, cause: impl Display, now: Instant) {
        self.hang_up(QueueState::Disconnected, cause, now);
    }

    pub(crate) fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        if let Some(channel) = self.channel() {
            channel.handle_bytes(bytes, now);
        }
        while let Some(received) = self.channel().and_then(|channel| channel.poll_message().transpose()) {
            if let Err(fault) = received.and_then(|message| self.handle_message(message, now)) {
                self.handle_lost(fault, now);
            }
        }
    }

    pub(crate) fn dispatcher(&self) -> &Dispatcher {
        &self.dispatcher
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open(_))
    }

    pub(crate) fn handle_supply(&mut self, shard: usize, supply: Supply) -> Result<(), Stall> {
        // A catch-up carries no clear, and no tombstone that has been dropped.
        self.continuity.run += u64::from(!matches!(supply, Supply::Records { .. } | Supply::Watermark { .. }));
        self.dispatcher.handle_supply(shard, supply)
    }

    /// Makes as many batches as there is room for. None waits for the acknowledgement of another.
    pub(crate) fn fill(&mut self, now: Instant) -> Result<(), Stall> {
        self.due = None;
        let Phase::Open(channel) = &mut self.phase else { return Ok(()) };
        let (epoch, after) = &self.route.epoch_after;
        let is_vouched_for =
            self.dispatcher.marks().zip(after).all(|(mark, after)| mark.cursor.position.index >= *after);
        self.dispatcher.limit_bytes(self.talk.pace.batch_bytes(now));
        while channel.transmit().len() < UNSENT_BYTES && (self.talk.letters.is_empty() || self.talk.burying.is_none()) {
            if !self.dispatcher.poll_batch(now, |item| self.packer.push(item))? {
                self.due = self.dispatcher.poll_timeout();
                break;
            }
            let (manifest, runs) = self.packer.finish(if is_vouched_for { *epoch } else { Epoch::default() });
            self.talk.pace.handle_sent(runs.len());
            channel
                .send(Message::Batch(Sequence(self.talk.passed.0 + self.dispatcher.in_flight()), manifest, runs), now);
        }
        Ok(())
    }

    /// The bytes that wait for the socket.
    pub(crate) fn transmit(&self) -> &[u8] {
        match &self.phase {
            Phase::Greeting(channel) | Phase::Open(channel) => channel.transmit(),
            Phase::Waiting { .. } | Phase::Dialling { .. } => &[],
        }
    }

    pub(crate) fn handle_sent(&mut self, count: usize) {
        if let Some(channel) = self.channel() {
            channel.handle_sent(count);
        }
    }

    /// Counts what has been sent and acknowledged since the last call.
    pub(crate) fn count(&mut self, meters: Option<&LinkMeters>, wall: impl Fn() -> Time) {
        let payload = self.channel().map_or(0, Channel::take_payload);
        let acknowledged = self.acknowledged.drain(..);
        if let Some(meters) = meters {
            meters.payload.fetch_add(payload as u64, Ordering::Relaxed);
            acknowledged.for_each(|committed| meters.latency.observe(wall().since(committed).as_secs_f64()));
        }
    }

    /// Dead letters to store. There are no more until [`handle_buried`](Self::handle_buried).
    pub(crate) fn poll_letters(&mut self) -> Option<Vec<Letter>> {
        (self.talk.burying.is_none() && !self.talk.letters.is_empty()).then(|| {
            self.talk.burying = Some(self.talk.heard);
            std::mem::take(&mut self.talk.letters)
        })
    }

    pub(crate) fn handle_buried(&mut self, outcome: Result<(), impl Display>, now: Instant) {
        match (self.talk.burying.take(), outcome) {
            (None, _) => {}
            (Some(through), Ok(())) => {
                self.pass(if self.talk.letters.is_empty() { self.talk.heard } else { through }, now)
            }
            (_, Err(cause)) => {
                self.hang_up(QueueState::Refused, format_args!("its dead letters cannot be kept: {cause}"), now)
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        match &self.phase {
            Phase::Waiting { until } | Phase::Dialling { until } => *until,
            Phase::Greeting(channel) | Phase::Open(channel) => {
                self.due.into_iter().fold(channel.poll_timeout(), Instant::min)
            }
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if matches!(self.phase, Phase::Dialling { until } if now >= until) {
            self.handle_lost("the connection timed out", now);
        } else if let Some(Err(silence)) = self.channel().map(|channel| channel.handle_timeout(now)) {
            self.handle_lost(silence, now);
        }
    }

    pub(crate) fn report(&self) -> Report {
        let (state, problem) = match (&self.trouble, &self.phase) {
            _ if self.route.is_paused => (QueueState::Paused, None),
            (Some((state, problem)), _) => (*state, Some(problem.clone())),
            (None, Phase::Open(_)) if self.dispatcher.is_catching_up() => (QueueState::CatchingUp, None),
            (None, Phase::Open(_)) => (QueueState::Connected, None),
            (None, _) => (QueueState::Connecting, None),
        };
        Report { state, problem, failures: self.failures, continuity: self.continuity.clone(), ..Report::default() }
    }

    fn handle_message(&mut self, message: Message, now: Instant) -> Result<(), WireError> {
        match (message, &self.phase) {
            (Message::Refusal(reason), _) => self.hang_up(QueueState::Refused, reason, now),
            (Message::Welcome(founding), Phase::Greeting(_)) => {
                if let Phase::Greeting(channel) = std::mem::replace(&mut self.phase, Phase::Waiting { until: now }) {
                    self.phase = Phase::Open(channel);
                }
                let before = self.continuity.consumer.replace(founding.0);
                self.continuity.run += u64::from(before.is_some_and(|before| before != founding.0));
                // A receiver that refused a batch welcomes each new attempt; only an acknowledgement shows a change.
                self.trouble.take_if(|(state, _)| *state != QueueState::Refused || !self.dispatcher.has_work());
            }
            (Message::Heartbeat, Phase::Open(_)) => self.prove_working(),
            (Message::Rejected(reason, runs), Phase::Open(_)) => {
                for letter in Letter::split(&runs, &reason)? {
                    let region = letter
                        .region
                        .clone()
                        .filter(|region| self.dispatcher.sieve().selection.regions.contains(region));
                    *self.continuity.rejected.entry(region.ok_or(WireError::OutOfTurn)?).or_default() += 1;
                    self.talk.letters.push(letter);
                }
            }
            (Message::Ack(through), Phase::Open(_))
                if (self.talk.heard.0..=self.talk.passed.0 + self.dispatcher.in_flight()).contains(&through.0) =>
            {
                self.talk.heard = through;
                if self.talk.letters.is_empty() && self.talk.burying.is_none() {
                    self.pass(through, now);
                }
            }
            (Message::Resend, Phase::Open(_)) => self.go_back(now),
            _ => return Err(WireError::OutOfTurn),
        }
        Ok(())
    }

    fn pass(&mut self, through: Sequence, now: Instant) {
        while self.talk.passed < through {
            self.acknowledged.extend(self.dispatcher.oldest());
            self.dispatcher.handle_ack();
            self.talk.pace.handle_ack(now);
            self.talk.passed = self.talk.passed.next();
        }
        self.prove_working();
    }

    /// Has the batches that are not acknowledged made again, with whole values.
    fn go_back(&mut self, now: Instant) {
        let kept = self.talk.heard.0 - self.talk.passed.0;
        self.packer.handle_mismatch(self.dispatcher.in_flight() - kept, now);
        self.packer.clear();
        self.dispatcher.rewind(kept);
        self.talk.pace.rewind(kept as usize);
        self.channel().into_iter().for_each(|channel| channel.send(Message::Rewound, now));
    }

    fn prove_working(&mut self) {
        self.trouble = None;
        self.backoff.reset();
    }

    fn hang_up(&mut self, state: QueueState, cause: impl Display, now: Instant) {
        self.trouble = Some((state, format!("{}: {cause}", self.route.addresses[0])));
        self.route.addresses.rotate_left(1);
        (self.phase, self.talk) = (Phase::Waiting { until: now + self.backoff.next_wait() }, Talk::new(now));
        self.dispatcher.rewind(0);
        self.packer.clear();
        self.failures += 1;
    }

    fn channel(&mut self) -> Option<&mut Channel> {
        match &mut self.phase {
            Phase::Greeting(channel) | Phase::Open(channel) => Some(channel),
            Phase::Waiting { .. } | Phase::Dialling { .. } => None,
        }
    }
}

#[cfg(test)]
mod tests;
