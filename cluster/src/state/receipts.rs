//! Applying a request once, however often the member that took it has to send it.
//!
//! A request is named by its member's session and a number. The record that decides it also holds its receipt,
//! so any later leader knows the outcome. Receipts are dropped once the session says it no longer waits for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tidegate_event::Time;
use tidegate_region::Verdict;

use super::Consignment;
use crate::Commission;

/// A session that has been silent for this long is forgotten. No request is repeated for nearly as long.
const SESSION_LIFE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RequestId {
    /// Random for each run of a member.
    pub(crate) session: u64,
    pub(crate) number: u64,
    /// The session waits for no request to this shard below this number.
    pub(crate) floor: u64,
}

/// Writes on their way to a shard's leader.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub(crate) id: RequestId,
    /// An earlier attempt may still arrive, so this one leaves a receipt even if it changes nothing.
    pub(crate) is_repeated: bool,
    pub(crate) writes: Routed,
}

/// The writes for one shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Routed {
    /// The catalog by which they were routed. A region destroyed since then does not take them.
    pub(crate) catalog_version: u64,
    /// The record must have a later time than this.
    pub(crate) after: Time,
    pub(crate) runs: Bytes,
    pub(crate) consignment: Option<Box<Consignment>>,
    pub(crate) purpose: Purpose,
    /// Tokens that must hold their locks.
    pub(crate) fences: Vec<u64>,
    /// How many of the writes were made before one had to wait for a lock.
    pub(crate) made: usize,
    pub(crate) kind: Kind,
}

/// The most that any of some writes has to do with a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// They are other sites' writes, or upkeep.
    #[default]
    Unasked,
    /// A caller's, which do not depend on what they replace.
    Blind,
    Informed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) enum Purpose {
    #[default]
    Writes,
    /// All are made, or none.
    Transaction,
    /// They only name the keys that a function is called for.
    Call(Arc<Commission>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Progress {
    /// The record was full with this many writes to go.
    Left(u32),
    Decided(Verdict),
    /// The session has given the request up, so what arrives now is a straggler.
    Abandoned,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Receipt {
    pub(super) id: RequestId,
    pub(super) progress: Progress,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Session {
    floor: u64,
    last_seen: Time,
    requests: BTreeMap<u64, Progress>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Receipts(BTreeMap<u64, Session>);

impl Receipts {
    pub(super) fn progress(&self, id: RequestId) -> Option<Progress> {
        let session = self.0.get(&id.session)?;
        if id.number < session.floor { Some(Progress::Abandoned) } else { session.requests.get(&id.number).cloned() }
    }

    pub(super) fn enter(&mut self, receipts: Vec<Receipt>, time: Time) {
        for Receipt { id, progress } in receipts {
            if !self.0.contains_key(&id.session) {
                self.0.retain(|_, session| time.since(session.last_seen) < SESSION_LIFE);
            }
            let session = self.0.entry(id.session).or_default();
            (session.floor, session.last_seen) = (session.floor.max(id.floor), time);
            session.requests.insert(id.number, progress);
            while session
                .requests
                .first_entry()
                .filter(|first| *first.key() < session.floor)
                .map(|first| first.remove())
                .is_some()
            {}
        }
    }
}
