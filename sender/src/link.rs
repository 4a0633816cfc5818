//! One shard's link to one site, as a state machine: `handle_*` takes input, `poll_*` yields output.

use std::fmt::Display;
use std::time::Instant;

use tidegate_event::RunsBuilder;
use tidegate_event::codec::Malformed;
use tidegate_queue::{Cursor, Dispatcher, Need, QueueState, Report, Supply, Tally};
use tidegate_wire::{Channel, Hello, Message, SILENCE_LIMIT, Sequence, WireError};

use crate::backoff::Backoff;

/// No batch is made while this much waits for the socket, so a slow link holds positions rather than events.
const UNSENT_BYTES: usize = 64 << 10;

#[derive(Debug)]
enum Phase {
    Waiting { until: Instant },
    Dialling { until: Instant },
    Greeting(Channel),
    Open(Channel),
}

#[derive(Debug)]
pub(crate) struct Link {
    hello: Hello,
    addresses: Vec<String>,
    phase: Phase,
    backoff: Backoff,
    dispatcher: Dispatcher,
    /// The last batch acknowledged on this connection.
    acknowledged: Sequence,
    /// The tally of the cursor last given out to be stored.
    stored: Tally,
    /// What ended the last connection, until one proves to work.
    trouble: Option<(QueueState, String)>,
}

impl Link {
    pub(crate) fn new(hello: Hello, addresses: Vec<String>, dispatcher: Dispatcher, seed: u64, now: Instant) -> Self {
        let (phase, stored) = (Phase::Waiting { until: now }, dispatcher.cursor().tally.clone());
        let (backoff, acknowledged) = (Backoff::new(seed), Sequence::default());
        Self { hello, addresses, phase, backoff, dispatcher, acknowledged, stored, trouble: None }
    }

    /// The address to connect to, once it is time to.
    pub(crate) fn poll_dial(&mut self, now: Instant) -> Option<String> {
        matches!(self.phase, Phase::Waiting { until } if now >= until).then(|| {
            self.phase = Phase::Dialling { until: now + SILENCE_LIMIT };
            self.addresses[0].clone()
        })
    }

    /// True between connections: the driver drops its socket, or its attempt at one.
    pub(crate) fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Waiting { .. })
    }

    pub(crate) fn handle_connected(&mut self, now: Instant) {
        let mut channel = Channel::new(now);
        channel.send(&Message::Hello(self.hello.clone()), now);
        (self.phase, self.acknowledged) = (Phase::Greeting(channel), Sequence::default());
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

    pub(crate) fn need(&self) -> Option<Need> {
        self.dispatcher.need(matches!(self.phase, Phase::Open(_)))
    }

    pub(crate) fn handle_supply(&mut self, supply: Supply) -> Result<(), Malformed> {
        self.dispatcher.handle_supply(supply)
    }

    /// Makes as many batches as there is room for. None waits for the acknowledgement of another.
    pub(crate) fn fill(&mut self, now: Instant) -> Result<(), Malformed> {
        let Phase::Open(channel) = &mut self.phase else { return Ok(()) };
        while channel.transmit().len() < UNSENT_BYTES {
            let mut runs = RunsBuilder::default();
            let made = self.dispatcher.poll_batch(|context, change| {
                runs.enter(context);
                runs.push(&change.version);
            })?;
            if !made {
                break;
            }
            let sequence = Sequence(self.acknowledged.0 + self.dispatcher.in_flight() as u64);
            channel.send(&Message::Batch(sequence, runs.finish()), now);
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

    /// A cursor to store, if it has passed any change. Passing only other cursor moves must write nothing,
    /// or a site would never fall idle.
    pub(crate) fn poll_cursor(&mut self) -> Option<Cursor> {
        let cursor = self.dispatcher.cursor();
        (cursor.tally != self.stored).then(|| {
            self.stored.clone_from(&cursor.tally);
            cursor.clone()
        })
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        match &self.phase {
            Phase::Waiting { until } | Phase::Dialling { until } => *until,
            Phase::Greeting(channel) | Phase::Open(channel) => channel.poll_timeout(),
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
            (Some((state, problem)), _) => (*state, Some(problem.clone())),
            (None, Phase::Open(_)) if self.dispatcher.is_catching_up() => (QueueState::CatchingUp, None),
            (None, Phase::Open(_)) => (QueueState::Connected, None),
            (None, _) => (QueueState::Connecting, None),
        };
        let delivered = self.dispatcher.cursor().tally.selected(self.dispatcher.selection());
        Report { state, problem, delivered, oldest: self.dispatcher.oldest() }
    }

    fn handle_message(&mut self, message: Message, now: Instant) -> Result<(), WireError> {
        match (message, &self.phase) {
            (Message::Refusal(reason), _) => self.hang_up(QueueState::Refused, reason, now),
            (Message::Welcome, Phase::Greeting(_)) => {
                if let Phase::Greeting(channel) = std::mem::replace(&mut self.phase, Phase::Waiting { until: now }) {
                    self.phase = Phase::Open(channel);
                }
                // A receiver that refused a batch welcomes each new attempt; only an acknowledgement shows a change.
                self.trouble.take_if(|(state, _)| *state != QueueState::Refused || self.dispatcher.oldest().is_none());
            }
            (Message::Heartbeat, Phase::Open(_)) => self.prove_working(),
            (Message::Ack(through), Phase::Open(_)) => {
                let newly = through.0.checked_sub(self.acknowledged.0);
                let newly =
                    newly.filter(|newly| *newly <= self.dispatcher.in_flight() as u64).ok_or(WireError::OutOfTurn)?;
                (0..newly).for_each(|_| self.dispatcher.handle_ack());
                self.acknowledged = through;
                self.prove_working();
            }
            _ => return Err(WireError::OutOfTurn),
        }
        Ok(())
    }

    fn prove_working(&mut self) {
        self.trouble = None;
        self.backoff.reset();
    }

    fn hang_up(&mut self, state: QueueState, cause: impl Display, now: Instant) {
        self.trouble = Some((state, format!("{}: {cause}", self.addresses[0])));
        self.addresses.rotate_left(1);
        self.phase = Phase::Waiting { until: now + self.backoff.next_wait() };
        self.dispatcher.rewind();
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
