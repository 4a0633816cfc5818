//! One sender's connection, as a state machine: `handle_*` takes input, `poll_*` yields output.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_cluster::{Catalog, ShardError, Writes};
use tidegate_event::codec::Malformed;
use tidegate_event::{Context, Entry, RegionName, Run, SiteName, Source, Version, check_key};
use tidegate_region::{Action, Write};
use tidegate_wire::{Channel, Hello, Message, Sequence, WireError};

/// The socket is not read while this much waits for the disk.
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
    #[error("both ends are named {0}; a site cannot link to itself, and no two sites may share a name")]
    SameName(SiteName),
    #[error("site {site} has no region {region}; add it there, or leave it out of the sender's `regions`")]
    NoRegion { site: SiteName, region: RegionName },
    #[error(transparent)]
    NotServing(#[from] ShardError),
    #[error("a change in region {region} cannot be applied: {cause}")]
    Unfit { region: RegionName, cause: String },
}

#[derive(Debug)]
enum Phase {
    Greeting,
    Open {
        peer: SiteName,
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
pub(crate) struct Session {
    site: SiteName,
    /// An error while this member does not serve.
    catalog: Result<Arc<Catalog>, ShardError>,
    channel: Channel,
    phase: Phase,
    /// The batches that arrived during the running write. They go together as the next, so that a failed
    /// write is never followed by a later one.
    gathered: Writes,
    received: Sequence,
    /// The last batch handed out to be written.
    submitted: Sequence,
    is_writing: bool,
    complaint: Option<String>,
}

impl Session {
    pub(crate) fn new(site: SiteName, catalog: Result<Arc<Catalog>, ShardError>, now: Instant) -> Self {
        let (channel, phase, (gathered, received, submitted)) =
            (Channel::new(now), Phase::Greeting, Default::default());
        Self { site, catalog, channel, phase, gathered, received, submitted, is_writing: false, complaint: None }
    }

    pub(crate) fn handle_catalog(&mut self, catalog: Result<Arc<Catalog>, ShardError>) {
        self.catalog = catalog;
    }

    pub(crate) fn wants_bytes(&self) -> bool {
        self.gathered.bytes() < GATHER_BYTES
    }

    pub(crate) fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        if matches!(self.phase, Phase::Greeting | Phase::Open { .. }) {
            self.channel.handle_bytes(bytes, now);
            self.take_messages(now);
        }
    }

    /// Writes to make durable. There are no more until [`handle_written`](Self::handle_written).
    pub(crate) fn poll_writes(&mut self, now: Instant) -> Option<Writes> {
        if self.is_writing || self.submitted == self.received {
            return None;
        }
        if !self.wants_bytes() {
            self.channel.excuse_silence(now);
        }
        (self.is_writing, self.submitted) = (true, self.received);
        let writes = self.gathered.take();
        self.take_messages(now);
        Some(writes)
    }

    pub(crate) fn handle_written(&mut self, outcome: Result<(), impl Display>, now: Instant) {
        self.is_writing = false;
        match outcome {
            Ok(()) => self.channel.send(&Message::Ack(self.submitted), now),
            Err(cause) => {
                (self.received, _) = (self.submitted, self.gathered.take());
                self.phase = Phase::Failing { reason: format!("site {} cannot write: {cause}", self.site) };
            }
        }
        self.refuse_once_settled(now);
    }

    pub(crate) fn transmit(&self) -> &[u8] {
        self.channel.transmit()
    }

    pub(crate) fn handle_sent(&mut self, count: usize) {
        self.channel.handle_sent(count);
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        match self.phase {
            Phase::Refused { until } => until,
            _ => self.channel.poll_timeout(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if !self.wants_bytes() {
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

    /// Something for the log.
    pub(crate) fn poll_complaint(&mut self) -> Option<String> {
        self.complaint.take()
    }

    fn take_messages(&mut self, now: Instant) {
        while matches!(self.phase, Phase::Greeting | Phase::Open { .. })
            && self.wants_bytes()
            && let Some(received) = self.channel.poll_message().transpose()
        {
            match received.map_err(Refusal::from).and_then(|message| self.handle_message(message, now)) {
                Ok(()) => {}
                // A stranger would not understand a refusal.
                Err(stranger @ Refusal::Wire(WireError::Stranger(_))) => {
                    (self.phase, self.complaint) = (Phase::Closed, Some(stranger.to_string()));
                }
                Err(refusal) => self.phase = Phase::Failing { reason: refusal.to_string() },
            }
        }
        self.refuse_once_settled(now);
    }

    fn handle_message(&mut self, message: Message, now: Instant) -> Result<(), Refusal> {
        match (message, &self.phase) {
            (Message::Hello(Hello { from, to, shard }), Phase::Greeting) => {
                if from == self.site {
                    return Err(Refusal::SameName(from));
                } else if to != self.site {
                    return Err(Refusal::OtherSite { ours: self.site.clone(), wanted: to });
                }
                self.catalog.clone()?;
                tracing::debug!(site = %from, shard, "a sender has connected");
                self.channel.send(&Message::Welcome, now);
                self.phase = Phase::Open { peer: from };
            }
            (Message::Heartbeat, Phase::Open { .. }) => {}
            (Message::Batch(sequence, runs), Phase::Open { peer }) if sequence == self.received.next() => {
                let (runs, catalog) = (Run::split(&runs)?, self.catalog.clone()?);
                // All of a batch is checked before any of it is taken, so no atomic group is taken in part.
                let contexts = runs.iter().map(|run| self.check(run, peer, &catalog)).collect::<Result<Vec<_>, _>>()?;
                for (run, context) in runs.iter().zip(contexts) {
                    self.gathered.enter(&catalog, context)?;
                    for version in run.items() {
                        let Version { key, entry, group } = version?;
                        self.gathered.push(&Write { group, ..Write::new(key, Action::Merge(entry)) });
                    }
                }
                self.received = sequence;
            }
            _ => return Err(WireError::OutOfTurn.into()),
        }
        Ok(())
    }

    /// Holds a run to the limits of a local write, and gives its context at this site.
    fn check(&self, run: &Run, peer: &SiteName, catalog: &Catalog) -> Result<Context, Refusal> {
        let Context { source, client, meta } = &run.context;
        if !catalog.definitions().regions.contains_key(&source.region) {
            return Err(Refusal::NoRegion { site: self.site.clone(), region: source.region.clone() });
        }
        let unfit = |cause: &dyn Display| Refusal::Unfit { region: source.region.clone(), cause: cause.to_string() };
        for version in run.items() {
            let Version { key, entry, .. } = version?;
            check_key(key).map_err(|cause| unfit(&cause))?;
            Entry::decode(entry)?.check().map_err(|cause| unfit(&format_args!("key {key:?}: {cause}")))?;
        }
        let source = Source { via: peer.clone(), ..source.clone() };
        Context::new(source, client.as_deref(), meta.as_deref().map(str::as_bytes)).map_err(|cause| unfit(&cause))
    }

    fn refuse_once_settled(&mut self, now: Instant) {
        if let Phase::Failing { reason } = &self.phase
            && !self.is_writing
            && self.submitted == self.received
        {
            self.channel.send(&Message::Refusal(reason.clone()), now);
            self.complaint = Some(reason.clone());
            self.phase = Phase::Refused { until: now + LINGER };
        }
    }
}

#[cfg(test)]
mod tests;
