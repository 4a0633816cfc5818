//! Deciding what must be made as a whole: a transaction, or a function's call with its writes.

use std::collections::{BTreeMap, BTreeSet};

use tidegate_event::json::MAX_VALUE_BYTES;
use tidegate_event::{Context, Entry, Group, RegionName, Source, Time, check_key, colocation};
use tidegate_region::{Action, Author, Draft, MAX_TRANSACTION_OPS, Reason, Request, StoreError, Ttl, Verdict, Write};
use tidegate_script::{Code, Invocation, Workspace};

use super::State;
use crate::{Catalog, Commission, Rights, ShardId, id};

/// The entries that a call can reach.
struct Desk<'a> {
    state: &'a State,
    draft: &'a Draft,
    catalog: &'a Catalog,
    now: Time,
    region: &'a str,
    /// The call's keys, by their colocation.
    keys: BTreeSet<(&'a str, &'a str)>,
    /// The keys that have been loaded for it, if their stores have them.
    loaded: BTreeSet<(&'a RegionName, &'a str)>,
    rights: &'a Rights,
    written: BTreeMap<(RegionName, String), Option<Vec<u8>>>,
    /// Those of the written keys that the call has only patched.
    patched: BTreeSet<(RegionName, String)>,
    bytes: usize,
    /// Why the call fails even if the function goes on, and at which key.
    failure: Option<(Reason, String)>,
}

impl State {
    pub(super) fn transact(
        &self,
        draft: &mut Draft,
        author: Author<'_>,
        request: &Request,
    ) -> Result<Verdict, StoreError> {
        let writes = request.runs().flat_map(|run| run.items().map(|write| write.map(|write| (&run.context, write))));
        let mut writes: Vec<_> = writes.collect::<Result<_, _>>()?;
        join(&mut writes);
        // A check reads its key. Any other op writes it, which is a use already.
        for (context, write) in writes.iter().filter(|(_, write)| write.action == Action::Check) {
            if self.surroundings.charter(&context.source.region).counts_reads() {
                self.use_entry(&context.source.region, write.key, author.wall)?;
            }
        }
        draft.transact(&self.store, author, |region| self.terms(region), &writes, &request.fences)
    }

    pub(super) fn call(
        &self,
        draft: &mut Draft,
        author: Author<'_>,
        commission: &Commission,
        request: &Request,
        is_repeated: bool,
    ) -> Result<Verdict, StoreError> {
        let Some(run) = request.runs().next() else { return Ok(Verdict::Returned(Vec::new())) };
        let keys: Vec<_> =
            run.items().map(|write| write.map(|write: Write<'_>| write.key.to_owned())).collect::<Result<_, _>>()?;
        let (catalog, region) = (self.surroundings.catalog(), run.context.source.region.as_str());
        let loaded = request.runs().flat_map(|run| {
            run.items().map(|write| write.map(|write: Write<'_>| (&run.context.source.region, write.key)))
        });
        let mut desk = Desk {
            loaded: loaded.collect::<Result<_, _>>()?,
            state: self,
            draft,
            catalog: &catalog,
            now: author.wall,
            region,
            keys: keys.iter().map(|key| (colocation(key), &key[..])).collect(),
            rights: &commission.rights,
            written: BTreeMap::new(),
            patched: BTreeSet::new(),
            bytes: 0,
            failure: None,
        };
        let outcome =
            catalog.function(&commission.function).map_err(|cause| cause.to_string()).and_then(|definition| {
                // A script does nothing but write, and an attempt that had written would have left its receipt.
                if is_repeated && !definition.is_idempotent && matches!(definition.code, Code::Custom(_)) {
                    return Err(
                        "a shard has changed its leader; the function is not idempotent, and may have run".into()
                    );
                }
                let member = catalog.name_of(self.surroundings.member).map_or("", |name| name.as_str());
                let is_repeated = is_repeated || commission.is_repeated;
                let invocation =
                    Invocation { args: &commission.args, region: Some(region), keys: &keys, member, is_repeated };
                invocation.run(&*self.surroundings.programs.function(&definition.code)?, Some(&mut desk))
            });
        let Desk { written, patched, failure, .. } = desk;
        draft.count_code();
        let results = match (failure, outcome) {
            (Some((reason, key)), _) => return Ok(reason.at(&key, 0)),
            (None, Err(cause)) => return Ok(Reason::Failed(cause).at("", 0)),
            (None, Ok(results)) => results,
        };
        let contexts: BTreeMap<_, _> = written
            .keys()
            .map(|(region, _)| (region, Context { source: Source::at(author.site, region), ..run.context.clone() }))
            .collect();
        let mut writes: Vec<_> = written
            .iter()
            .map(|(place @ (region, key), value)| {
                let write = Write::new(key, value.as_deref().map_or(Action::Destroy, Action::Put));
                (&contexts[region], Write { ttl: patched.contains(place).then_some(Ttl::Inherited), ..write })
            })
            .collect();
        // Other sites have other shards, so only colocated writes can be one transaction there.
        let unit = |(_, write): &(_, Write<'_>)| {
            if self.id == ShardId::CATALOG { String::new() } else { colocation(write.key).into() }
        };
        writes.sort_by_cached_key(unit);
        writes.chunk_by_mut(|a, b| unit(a) == unit(b)).filter(|unit| unit.len() > 1).for_each(join);
        // The tokens of locks count even if it has written nothing.
        writes.extend(
            keys.first()
                .filter(|_| !request.fences.is_empty())
                .map(|key| (&run.context, Write::new(key, Action::Check))),
        );
        Ok(match draft.transact(&self.store, author, |region| self.terms(region), &writes, &request.fences)? {
            Verdict::Committed(_) => Verdict::Returned(results),
            refusal => refusal,
        })
    }
}

/// Makes the writes one transaction. The draft finds out which is the last to change anything.
fn join(writes: &mut [(&Context, Write<'_>)]) {
    let group = Group::Part(id::random().max(1));
    writes.iter_mut().for_each(|(_, write)| write.group = group);
}

impl Desk<'_> {
    fn reach(&mut self, region: &str, key: &str, writes: bool) -> Result<(RegionName, String), String> {
        if self.rights.0.as_ref().is_some_and(|(read, write)| !if writes { write } else { read }.covers(region)) {
            let deed = if writes { "write" } else { "read" };
            let trespass = format!("the caller's token may not {deed} region {region:?}");
            self.failure = Some((Reason::Forbidden(trespass.clone()), String::new()));
            return Err(trespass);
        }
        check_key(key).map_err(|cause| cause.to_string())?;
        let near = self.keys.range((colocation(key), "")..).next().or(self.keys.first());
        self.catalog.check_colocated([(self.region, near.map_or("", |(_, key)| key)), (region, key)])?;
        let writes_through =
            |region| self.catalog.definitions.regions.get(region).is_some_and(|region| region.charter.writes_through());
        if writes && writes_through(region) != writes_through(self.region) {
            return Err(crate::node::MIXED.into());
        }
        Ok((region.parse().map_err(|cause| format!("{cause}"))?, key.into()))
    }
}

impl Workspace for Desk<'_> {
    fn get(&mut self, region: &str, key: &str) -> Result<Option<String>, String> {
        let (place, text) =
            (self.reach(region, key, false)?, |value: &[u8]| String::from_utf8_lossy(value).into_owned());
        if let Some(own) = self.written.get(&place) {
            return Ok(own.as_deref().map(text));
        }
        let charter = self.state.surroundings.charter(&place.0);
        let has_store = charter.store.is_some();
        let is_loaded = has_store && self.loaded.contains(&(&place.0, key));
        let read = || {
            let entry = self.draft.entry(&self.state.store, &place.0, key)?.unwrap_or_default();
            if is_loaded {
                return Ok(Entry::value_of(&entry)?.map(text));
            }
            let is_idle = self.state.is_idle(&place.0, key, self.now)?;
            Ok(Entry::live_value_of(&entry, self.now)?.filter(|_| !is_idle).map(text))
        };
        let value = read().map_err(|fault: StoreError| fault.to_string())?;
        if value.is_none() && has_store && !is_loaded {
            self.failure.get_or_insert((Reason::Unloaded(place.0), place.1));
            return Err("the key must be loaded first".into());
        }
        if value.is_some() && charter.counts_reads() {
            self.state.note_read(&place.0, key, self.now);
        }
        Ok(value)
    }

    fn set(&mut self, region: &str, key: &str, value: Option<Vec<u8>>) -> Result<(), String> {
        let (place, length) =
            (self.reach(region, key, true)?, |value: &Option<Vec<u8>>| value.as_ref().map_or(0, Vec::len));
        let bytes = self.bytes + length(&value) - self.written.get(&place).map_or(0, length);
        if bytes > MAX_VALUE_BYTES || (self.written.len() == MAX_TRANSACTION_OPS && !self.written.contains_key(&place))
        {
            return Err("the writes of one call are over the limit of 10,000, or of 8 MiB".into());
        }
        self.bytes = bytes;
        self.patched.remove(&place);
        self.written.insert(place, value);
        Ok(())
    }

    fn set_patched(&mut self, region: &str, key: &str, value: Vec<u8>) -> Result<(), String> {
        let place = self.reach(region, key, true)?;
        let is_only_patched = self.patched.contains(&place) || !self.written.contains_key(&place);
        self.set(region, key, Some(value))?;
        self.patched.extend(is_only_patched.then_some(place));
        Ok(())
    }
}
