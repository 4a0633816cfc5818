//! One sender's connection, as a state machine: `handle_*` takes input, `poll_*` yields output.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_cluster::{Catalog, ShardError};
use tidegate_event::SiteName;
use tidegate_event::codec::Malformed;
use tidegate_wire::{Channel, Founding, Hello, Message, Request, Sequence, WireError};

use crate::callers::Callers;
use crate::intake::{Intake, Load};

/// The socket is not read while this much waits for the disk, or for the sender to read it.
const GATHER_BYTES: usize = 1 << 20;

/// Closing a socket with unread bytes can discard what was last written to it, so a refusal gets this long.
const LINGER: Duration = Duration::from_secs(2);

/// Why a session takes nothing more.
#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the receiver is site {ours}, not {wanted}; check the sender's addresses")]
    OtherSite { ours: SiteName, wanted: SiteName },
    #[error("the address leads back to site {0}, and a site cannot link to itself")]
    Itself(SiteName),
    #[error("both ends are named {0}, and no two sites may share a name")]
    SameName(SiteName),
    #[error("another site named {0} is connected, and no two sites may share a name")]
    Namesake(SiteName),
    #[error("the sender claims to be site {0}, which its certificate does not name")]
    Impostor(SiteName),
    #[error(transparent)]
    NotServing(#[from] ShardError),
}

#[derive(Debug)]
enum Phase {
    Greeting,
    Open {
        peer: SiteName,
        _claim: Arc<Founding>,
    },
    /// What arrived before the fault is still written and acknowledged, and then the refusal is sent.
    Failing {
        reason: String,
    },
    Refused {
        until: Instant,
    },
    Closed,
}

#[derive(Debug)]
pub(crate) enum Work {
    Load(Box<Load>),
    Request(Request),
}

#[derive(Debug)]
pub(crate) struct Session {
    site: SiteName,
    /// Under TLS, the sites that the caller's certificate names.
    pub(crate) certified: Option<Vec<SiteName>>,
    callers: Arc<Callers>,
    /// An error while this member does not serve.
    catalog: Result<Arc<Catalog>, ShardError>,
    channel: Channel,
    phase: Phase,
    /// The batches that arrived during the running write. They go together as the next, so that a failed
    /// write is never followed by a later one.
    intake: Intake,
    received: Sequence,
    /// The last batch that has been handed out to be written, all of it.
    submitted: Sequence,
    acknowledged: Sequence,
    request: Option<Request>,
    is_working: bool,
    /// Whether batches are passed over until the sender has gone back.
    is_skipping: bool,
    complaint: Option<String>,
}

impl Session {
    pub(crate) fn new(
        site: SiteName,
        callers: Arc<Callers>,
        catalog: Result<Arc<Catalog>, ShardError>,
        now: Instant,
    ) -> Self {
        let (channel, phase) = (Channel::new(now), Phase::Greeting);
        let (intake, received, submitted, acknowledged, request, is_working, is_skipping, complaint) =
            Default::default();
        Self {
            certified: None,
            site,
            callers,
            catalog,
            channel,
            phase,
            intake,
            received,
            submitted,
            acknowledged,
            request,
            is_working,
            is_skipping,
            complaint,
        }
    }

    pub(crate) fn handle_catalog(&mut self, catalog: Result<Arc<Catalog>, ShardError>) {
        self.catalog = catalog;
    }

    pub(crate) fn wants_bytes(&self) -> bool {
        !self.is_full() && self.channel.transmit().len() < GATHER_BYTES
    }

    pub(crate) fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        if matches!(self.phase, Phase::Greeting | Phase::Open { .. }) {
            self.channel.handle_bytes(bytes, now);
            self.take_messages(now);
        }
    }

    /// Work to do. There is no more until [`handle_done`](Self::handle_done).
    pub(crate) fn poll_work(&mut self, now: Instant) -> Option<Work> {
        if self.is_working {
            return None;
        } else if self.is_full() {
            self.channel.excuse_silence(now);
        }
        let work = if self.submitted == self.received {
            Work::Request(self.request.take()?)
        } else {
            let (load, is_last) = self.intake.take();
            if is_last {
                self.submitted = self.received;
            }
            Work::Load(load.into())
        };
        self.is_working = true;
        self.take_messages(now);
        Some(work)
    }

    /// Takes the outcome of the work, with the answer if it was a request.
    pub(crate) fn handle_done(&mut self, outcome: Result<Option<Message>, impl Display>, now: Instant) {
        self.is_working = false;
        match outcome {
            Ok(_) if self.is_skipping => self.ask_again(now),
            Ok(Some(Message::Resend)) => self.ask_again(now),
            Ok(Some(answer)) => self.channel.send(answer, now),
            Ok(None) if self.acknowledged == self.submitted => {}
            Ok(None) => {
                self.acknowledged = self.submitted;
                self.channel.send(Message::Ack(self.acknowledged), now);
            }
            Err(cause) => {
                (self.received, self.intake, self.request) = (self.submitted, Intake::default(), None);
                self.phase = Phase::Failing { reason: format!("site {} cannot write: {cause}", self.site) };
            }
        }
        self.refuse_once_settled(now);
    }

    pub(crate) fn transmit(&self) -> &[u8] {
        self.channel.transmit()
    }

    pub(crate) fn handle_sent(&mut self, count: usize, now: Instant) {
        // While nothing is read, a sender that takes bytes is known to be there.
        if !self.wants_bytes() {
            self.channel.excuse_silence(now);
        }
        self.channel.handle_sent(count);
        self.take_messages(now);
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        match self.phase {
            Phase::Refused { until } => until,
            _ => self.channel.poll_timeout(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.is_full() {
            self.channel.excuse_silence(now);
        }
        let is_over = match self.phase {
            Phase::Refused { until } => now >= until,
            _ => self.channel.handle_timeout(now).is_err(),
        };
        if is_over {
            self.phase = Phase::Closed;
        }
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.phase, Phase::Closed)
    }

    /// The site that has been welcomed.
    pub(crate) fn peer(&self) -> Option<&SiteName> {
        if let Phase::Open { peer, .. } = &self.phase { Some(peer) } else { None }
    }

    /// Something for the log.
    pub(crate) fn poll_complaint(&mut self) -> Option<String> {
        self.complaint.take()
    }

    fn is_full(&self) -> bool {
        self.intake.bytes() >= GATHER_BYTES || self.request.is_some()
    }

    fn take_messages(&mut self, now: Instant) {
        while matches!(self.phase, Phase::Greeting | Phase::Open { .. })
            && self.wants_bytes()
            && let Some(received) = self.channel.poll_message().transpose()
        {
            match received.map_err(Refusal::from).and_then(|message| self.handle_message(message, now)) {
                Ok(()) => {}
                // A stranger would not understand a refusal.
                Err(stranger @ Refusal::Wire(WireError::Stranger(_) | WireError::Tls)) => {
                    (self.phase, self.complaint) = (Phase::Closed, Some(format!("refused a connection: {stranger}")));
                }
                Err(refusal) => self.phase = Phase::Failing { reason: refusal.to_string() },
            }
        }
        self.refuse_once_settled(now);
    }

    fn handle_message(&mut self, message: Message, now: Instant) -> Result<(), Refusal> {
        match (message, &self.phase) {
            (Message::Hello(hello), Phase::Greeting) => self.greet(hello, now)?,
            (Message::Heartbeat, Phase::Open { peer, .. }) => {
                self.catalog.iter().try_for_each(|catalog| catalog.check_feeder(peer))?
            }
            (Message::Batch(..), Phase::Open { .. }) if self.is_skipping => {}
            (Message::Rewound, Phase::Open { .. }) if self.is_skipping && !self.is_working => self.is_skipping = false,
            (Message::Request(request), Phase::Open { .. }) => self.request = Some(request),
            (Message::Batch(sequence, manifest, runs), Phase::Open { peer, .. })
                if sequence == self.received.next() =>
            {
                let catalog = self.catalog.clone()?;
                catalog.check_feeder(peer)?;
                let Some(rejected) = self.intake.add(&catalog, [&self.site, peer], &manifest, &runs)? else {
                    self.is_skipping = true;
                    if !self.is_working {
                        self.ask_again(now);
                    }
                    return Ok(());
                };
                for (reason, runs) in rejected {
                    self.complaint =
                        Some(format!("rejected changes, which site {peer} keeps as dead letters: {reason}"));
                    self.channel.send(Message::Rejected(reason, runs), now);
                }
                self.received = sequence;
            }
            _ => return Err(WireError::OutOfTurn.into()),
        }
        Ok(())
    }

    fn greet(&mut self, Hello { from, founding, to, shard }: Hello, now: Instant) -> Result<(), Refusal> {
        let catalog = self.catalog.clone()?;
        let ours = catalog.founding();
        if self.certified.as_ref().is_some_and(|sites| !sites.contains(&from)) {
            return Err(Refusal::Impostor(from));
        } else if from == self.site {
            return Err(if founding == ours { Refusal::Itself(from) } else { Refusal::SameName(from) });
        } else if to != self.site {
            return Err(Refusal::OtherSite { ours: self.site.clone(), wanted: to });
        }
        catalog.check_connected(&self.site)?;
        catalog.check_feeder(&from)?;
        let claim = self.callers.admit(&from, founding).ok_or_else(|| Refusal::Namesake(from.clone()))?;
        tracing::debug!(site = %from, shard, "a sender has connected");
        self.channel.send(Message::Welcome(ours), now);
        self.phase = Phase::Open { peer: from, _claim: claim };
        Ok(())
    }

    /// Some of what is given up may have been written, which does no harm.
    fn ask_again(&mut self, now: Instant) {
        (self.received, self.submitted) = (self.acknowledged, self.acknowledged);
        (self.intake, self.is_skipping) = (Intake::default(), true);
        self.channel.send(Message::Resend, now);
    }

    fn refuse_once_settled(&mut self, now: Instant) {
        if let Phase::Failing { reason } = &self.phase
            && !self.is_working
            && self.submitted == self.received
        {
            self.channel.send(Message::Refusal(reason.clone()), now);
            self.complaint = Some(format!("refused a connection: {reason}"));
            self.phase = Phase::Refused { until: now + LINGER };
        }
    }
}

#[cfg(test)]
mod tests;
