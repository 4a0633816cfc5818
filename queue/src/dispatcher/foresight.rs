//! Conflation: reading ahead in a shard's log, to find the updates that a later one makes needless.
//!
//! A *pass* fixes its horizon at the head of the log, and leaves an update out only if the next change to its key is
//! another update before the horizon. So every pass delivers every key that has changed, however hot it is.
//!
//! A pass is made of *windows*. A window takes in changes until it knows as many keys as it has room for, and then
//! only reads on to the horizon for those. The next window reads that part again, so memory is paid for in reads.

use foldhash::HashMap;
use tidegate_event::codec::Item as _;
use tidegate_event::{CLEAR_KEY, Change, Group, Op};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::Rules;
use super::chunk::Chunk;
use crate::Stall;
use crate::sieve::{Fate, Whence};

/// With a record's worth more, these fit a table of 3 MiB.
const MAX_KEYS: usize = if cfg!(test) { 4 } else { 90_000 };
/// A bit for each.
const MAX_CHANGES: u32 = 1 << 24;

/// One window.
#[derive(Debug, Default)]
pub(super) struct Foresight {
    /// None until the head is known.
    pub(super) horizon: Option<u64>,
    /// The next record to look at.
    pub(super) next: u64,
    /// The last record of the window.
    pub(super) end: u64,
    /// Whether the window takes in no more records.
    is_closed: bool,
    /// Whether something stands in the way of looking further.
    pub(super) is_blocked: bool,
    /// Whether the looking is over, and the window's changes are being read.
    pub(super) is_fixed: bool,
    /// By the hash of a key, the place in the window of its last change, if that is an update.
    updates: HashMap<[u64; 2], u32>,
    /// A bit for each place.
    needless: Vec<u64>,
    changes: u32,
    /// How many of the window's changes are to be delivered.
    kept: usize,
    /// How many have been read.
    pub(super) passed: u32,
}

impl Foresight {
    pub(super) fn new(next: u64, horizon: Option<u64>) -> Self {
        Self { horizon, next, ..Self::default() }
    }

    pub(super) fn has_seen_enough(&self) -> bool {
        self.is_blocked
            || (self.is_closed && self.updates.is_empty())
            || self.horizon.is_some_and(|last| self.next > last)
    }

    /// Whether waiting for more changes could make the batch better.
    pub(super) fn could_linger(&self, rules: &Rules) -> bool {
        !self.is_blocked && !self.is_closed && self.kept < rules.batch_size
    }

    pub(super) fn fix(&mut self) {
        (self.is_fixed, self.updates) = (true, HashMap::default());
    }

    /// Of the change that lies this far past those read.
    #[inline]
    pub(super) fn is_needless(&self, offset: u32) -> bool {
        let place = (self.passed + offset) as usize;
        self.needless.get(place / 64).is_some_and(|bits| bits >> (place % 64) & 1 == 1)
    }

    /// Takes in the next record, unless that lies past the horizon.
    pub(super) fn look(&mut self, rules: &Rules, whence: Whence, chunk: &Chunk) -> Result<(), Stall> {
        let Some(index) = chunk.index().filter(|_| !self.has_seen_enough()) else { return Ok(()) };
        self.next = index + 1;
        if self.horizon.is_some_and(|last| index > last) {
            return Ok(());
        } else if !self.is_closed {
            self.end = index;
        }
        self.is_blocked = chunk.destroyed().is_some_and(|destroyed| rules.sieve.judge_destroy(destroyed).is_some());
        for run in &chunk.runs {
            let (first, region) = (self.changes, xxh3_64(run.context.source.region.as_str().as_bytes()));
            if !self.is_closed {
                self.changes += run.count;
            }
            let mut rest = &run.body[..];
            for place in (first..first + run.count).take_while(|_| rules.sieve.selection.takes(&run.context.source)) {
                let change = Change::take(&mut rest)?;
                let hash = xxh3_128_with_seed(change.version.key.as_bytes(), region);
                let key = [hash as u64, (hash >> 64) as u64];
                let matters = rules.is_own(whence.shard, &run.context, change.version.key)
                    && (!self.is_closed || self.updates.contains_key(&key));
                if !matters && change.version.key != CLEAR_KEY {
                    continue;
                }
                match rules.sieve.judge(Whence { index: Some(index), ..whence }, &run.context, &change)? {
                    Fate::Skip => {}
                    Fate::Halt(_) => {
                        self.is_blocked = true;
                        return Ok(());
                    }
                    Fate::Take(op) => {
                        self.note(key, place, change.op.and(op) == Some(Op::Update), change.version.group)
                    }
                }
            }
        }
        self.is_closed |= self.updates.len() >= MAX_KEYS || self.changes >= MAX_CHANGES;
        Ok(())
    }

    /// A change in an atomic group is never left out.
    fn note(&mut self, key: [u64; 2], place: u32, is_update: bool, group: Group) {
        let is_open = is_update && group == Group::Alone && !self.is_closed;
        let earlier = if is_open { self.updates.insert(key, place) } else { self.updates.remove(&key) };
        match earlier.filter(|_| is_update).map(|earlier| earlier as usize) {
            Some(earlier) => {
                self.needless.resize(self.needless.len().max(earlier / 64 + 1), 0);
                self.needless[earlier / 64] |= 1 << (earlier % 64);
            }
            None => self.kept += 1,
        }
    }
}
