//! The write path: a leader decides requests against the store and its own earlier decisions.

mod clerk;
mod custody;
mod local;
mod ranks;
mod ruling;
mod simple;
mod stored;
mod transaction;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashTable;
use tidegate_conflict::Resolver;
use tidegate_event::codec::Item as _;
use tidegate_event::{Clock, Context, Epoch, Group, RegionName, RunsBuilder, SiteName, Time, Version, codec};
use tidegate_script::Writer;

use self::clerk::Clerk;
pub use self::custody::Custody;
pub use self::stored::Intent;
pub use self::transaction::MAX_TRANSACTION_OPS;
use crate::ahead::Ahead;
use crate::{Charter, Effect, History, Locks, Reason, Request, Store, StoreError, Table, Verdict, Write};

/// A draft takes no new group once it is this long.
const FULL_BYTES: usize = 1 << 20;

/// Nor once it has run users' code this often, since other writes and checkpoints wait meanwhile.
const CODE_RUNS: usize = 16;

/// A group is cut at this length. One that is short on a link can be far longer here, with the values it replaces.
const LONGEST_BYTES: usize = 64 << 20;

/// What usually follows the changes in a record.
const TRAILER_BYTES: usize = 128;

/// Who is writing, and when.
#[derive(Clone, Copy, Debug)]
pub struct Author<'a> {
    pub site: &'a SiteName,
    pub epoch: Epoch,
    pub clock: &'a Clock,
    pub wall: Time,
}

/// What deciding a region's writes takes, apart from its entries.
pub struct Terms {
    pub history: Arc<History>,
    /// An error says why this member cannot run it.
    pub resolver: Result<Arc<Resolver>, String>,
    pub writer: Option<Result<Arc<dyn Writer>, String>>,
    pub charter: Arc<Charter>,
    pub locks: Arc<Locks>,
    /// If the region has a store.
    pub custody: Option<Custody>,
}

/// The changes of the next record. The record before it must have been applied to the store.
#[derive(Debug, Default)]
pub struct Draft {
    changes: RunsBuilder,
    /// For each key changed so far, its hash and where its last change starts.
    changed: HashMap<RegionName, HashTable<(u64, usize)>>,
    pub effects: BTreeMap<RegionName, Effect>,
    /// The epochs of other sites on whose word those sites will not be sent some of the changes.
    pub vouchers: BTreeSet<(SiteName, Epoch)>,
    /// Of the conflicts and ranks in the effects.
    effect_bytes: usize,
    code_runs: usize,
    /// Of the writes that have been decided.
    asked_bytes: usize,
    /// The id of the group that may go on, and where its latest change says that it is the last.
    open_group: Option<(u64, usize)>,
}

impl Draft {
    /// A draft with room for these requests, if they [swell](Self::swelling) by so much.
    pub fn expecting<'a>(requests: impl Iterator<Item = &'a Request>, swelling: f32) -> Self {
        let bytes = (requests.map(Request::bytes).sum::<usize>() as f32 * swelling) as usize + TRAILER_BYTES;
        Self { changes: RunsBuilder::expecting(bytes.min(FULL_BYTES)), ..Self::default() }
    }

    /// How many times longer its changes are than the writes that asked for them. That goes by how much of the values
    /// they replace must be recorded, so the next draft is likely to be like it.
    pub fn swelling(&self) -> f32 {
        self.changes.bytes().len() as f32 / self.asked_bytes.max(1) as f32
    }

    pub fn bytes(&self) -> usize {
        self.changes.bytes().len() + self.effect_bytes
    }

    pub fn has_changes(&self) -> bool {
        self.bytes() > 0
    }

    pub fn finish(self, trailer: &[u8]) -> Bytes {
        self.changes.finish_with(trailer)
    }

    /// Decides the request's writes, and gives the last one's verdict; none if the draft filled up first,
    /// in which case the request keeps the rest.
    pub fn decide(
        &mut self,
        store: &Store,
        author: Author<'_>,
        terms: impl Fn(&RegionName) -> Terms,
        request: &mut Request,
    ) -> Result<Option<Verdict>, StoreError> {
        let (mut verdict, mut in_group, mut left) = (Verdict::Done, false, request.writes());
        self.open_group = None;
        while let Some(run) = request.runs.front_mut() {
            let terms = terms(&run.context.source.region);
            let (memory, mut rest, first) = (store.memory(), &run.body[..], request.decided);
            let mut clerk = Clerk::new(self, (store, &memory), author, &terms, &run.context);
            let mut writes = Ahead::reading((0..run.count).map(|_| {
                let (start, write) = (run.body.len() - rest.len(), Write::take(&mut rest));
                (write.as_ref().map_or(0, |write| memory.hash(write.key)), (start, write))
            }));
            clerk.reserve(run.count as usize);
            while let Some((_, (start, write))) = writes.next(clerk.stored.rows) {
                let (start, write) = (*start, write.as_ref().map_err(Clone::clone)?);
                if clerk.is_full(in_group) || request.decided == request.pause_at {
                    drop((clerk, writes));
                    run.advance((request.decided - first) as u32, start);
                    self.asked_bytes += start;
                    return Ok(None);
                }
                (in_group, left) = (write.group.continues(), left - 1);
                verdict = match terms.admit(&run.context, write, &request.fences, author.wall) {
                    Ok(()) => clerk.decide(write, left == 0)?,
                    Err(reason) => reason.at(write.key, 0),
                };
                if let Verdict::Refused(refusal) = &mut verdict {
                    refusal.place = request.decided;
                }
                if verdict.ends_request() {
                    return Ok(Some(verdict));
                }
                request.decided += 1;
            }
            drop((clerk, writes));
            self.asked_bytes += run.body.len();
            request.runs.pop_front();
        }
        Ok(Some(verdict))
    }

    /// Whether it takes no more requests.
    pub fn is_full(&self) -> bool {
        self.bytes() >= FULL_BYTES || self.code_runs >= CODE_RUNS
    }

    /// Counts a run of users' code.
    pub fn count_code(&mut self) {
        self.code_runs += 1;
    }

    /// The key's encoded entry, after the changes so far.
    pub fn entry(&self, store: &Store, region: &RegionName, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let (table, memory, mut copy) = (Table::entries(region), store.memory(), Vec::new());
        let (hash, changes) = (memory.hash(key), self.changes.bytes());
        match self.changed.get(region).and_then(|changed| changed.find(hash, is_change_of(changes, hash, key))) {
            Some((_, at)) => {
                Ok(Some(Version::take(&mut &changes[*at..])?.entry.to_vec()).filter(|entry| !entry.is_empty()))
            }
            None => Ok(memory.table(&table).entry(hash, key, &mut copy)?.map(<[u8]>::to_vec)),
        }
    }
}

#[inline]
fn is_change_of(changes: &[u8], hash: u64, key: &str) -> impl Fn(&(u64, usize)) -> bool {
    move |&(other, at)| other == hash && codec::take_bytes(&mut &changes[at..]) == Ok(key.as_bytes())
}

impl Terms {
    /// Whether the locks allow a write. Each token must hold its lock, and one of them a lock on the key.
    #[inline]
    fn admit(&self, context: &Context, write: &Write<'_>, fences: &[u64], now: Time) -> Result<(), Reason> {
        let (region, mut is_guarded) = (&context.source.region, false);
        for token in fences {
            is_guarded |= self.locks.find(*token, now).ok_or(Reason::Fenced(*token))?.name.guards(region, write.key);
        }
        match fences.first() {
            Some(token) if !is_guarded && write.group == Group::Alone => Err(Reason::Fenced(*token)),
            _ if self.charter.lock_timeout.is_some()
                && write.action.is_local()
                && self.locks.bars(region, write.key, fences, now) =>
            {
                Err(Reason::Locked)
            }
            _ => Ok(()),
        }
    }
}
