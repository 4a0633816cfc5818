//! A three-way merge of definitions: what differs between `from` and `to` is changed in the target too, but only where
//! the target still has what `from` has. Settings that make sense only together are merged as one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidegate_queue::QueueDefinition;
use tidegate_region::Charter;

use super::{Definitions, ListenerDefinition, Policy, RegionDefinition, SenderDefinition, SourceDefinition};

/// Merges each field of a struct, with [`whole`] unless another function is named. Every field must be listed, so
/// that a new one cannot be forgotten.
macro_rules! fields {
    ($type:ident { $($field:ident $(: $merge:expr)?),* $(,)? }, $target:expr, $from:expr, $to:expr) => {{
        let $type { $($field),* } = $target;
        $(fields!(@merge $($merge)?)($field, &$from.$field, &$to.$field);)*
    }};
    (@merge) => { whole };
    (@merge $merge:expr) => { $merge };
}

impl Definitions {
    pub(super) fn merge(&mut self, from: &Self, to: &Self) {
        fields!(
            Self {
                policy: merge_policy,
                regions: table(merge_region),
                store_patterns: table(whole),
                senders: table(merge_sender),
                listeners: table(merge_listener),
                sources: table(merge_source),
                functions: table(whole),
                partitions: table(whole),
                tokens: table(whole),
                feeders,
            },
            self,
            from,
            to
        );
    }
}

fn whole<T: Clone + PartialEq>(target: &mut T, from: &T, to: &T) {
    if target == from {
        target.clone_from(to);
    }
}

/// A function of the target, `from` and `to`.
trait Merge<T>: Fn(&mut T, &T, &T) {}

impl<T, F: Fn(&mut T, &T, &T)> Merge<T> for F {}

/// An item that all three have is merged by `item`. Any other is added or removed whole, or left alone.
fn table<K: Ord + Clone, T: Clone + PartialEq>(item: fn(&mut T, &T, &T)) -> impl Merge<BTreeMap<K, T>> {
    move |target: &mut BTreeMap<K, T>, from: &BTreeMap<K, T>, to: &BTreeMap<K, T>| {
        for name in BTreeSet::from_iter(from.keys().chain(to.keys())) {
            match (target.get_mut(name), from.get(name), to.get(name)) {
                (Some(present), Some(from), Some(to)) => item(present, from, to),
                (Some(present), Some(from), None) if present == from => drop(target.remove(name)),
                (None, None, Some(to)) => drop(target.insert(name.clone(), to.clone())),
                _ => {}
            }
        }
    }
}

fn merge_policy(target: &mut Policy, from: &Policy, to: &Policy) {
    fields!(Policy { copies, recovery_delay, auto_rebalance }, target, from, to);
}

fn merge_region(target: &mut RegionDefinition, from: &RegionDefinition, to: &RegionDefinition) {
    fields!(RegionDefinition { kind, resolver, indexes: table(whole), charter: merge_charter }, target, from, to);
}

fn merge_charter(target: &mut Arc<Charter>, from: &Arc<Charter>, to: &Arc<Charter>) {
    fields!(
        Charter {
            ttl,
            ttl_field,
            idle_timeout,
            ending,
            region_ttl,
            region_idle_timeout,
            eviction,
            keeps_nothing,
            lock_timeout,
            writer,
            store,
        },
        Arc::make_mut(target),
        from,
        to
    );
}

fn merge_sender(target: &mut SenderDefinition, from: &SenderDefinition, to: &SenderDefinition) {
    fields!(
        SenderDefinition { site, addresses, queue: merge_queue, repair_interval, sends_deltas, bandwidth },
        target,
        from,
        to
    );
}

fn merge_listener(target: &mut ListenerDefinition, from: &ListenerDefinition, to: &ListenerDefinition) {
    fields!(ListenerDefinition { sink, queue: merge_queue, start, takes_expiry }, target, from, to);
}

fn merge_source(target: &mut SourceDefinition, from: &SourceDefinition, to: &SourceDefinition) {
    fields!(SourceDefinition { region, kafka, key, start, is_paused }, target, from, to);
}

fn merge_queue(target: &mut QueueDefinition, from: &QueueDefinition, to: &QueueDefinition) {
    let QueueDefinition { regions, mode, lanes, batch_size, batch_delay, conflates, lens, is_paused, is_for_store: _ } =
        target;
    // Most orders need the serial mode.
    if *mode == from.mode && *lanes == from.lanes {
        *mode = to.mode;
        *lanes = to.lanes;
    }
    whole(regions, &from.regions, &to.regions);
    whole(batch_size, &from.batch_size, &to.batch_size);
    whole(batch_delay, &from.batch_delay, &to.batch_delay);
    whole(conflates, &from.conflates, &to.conflates);
    whole(lens, &from.lens, &to.lens);
    whole(is_paused, &from.is_paused, &to.is_paused);
}
