//! `merge-fields`: each field goes to the write that changed it last.

use std::collections::{BTreeMap, BTreeSet};

use tidegate_event::json::{self, Fields};
use tidegate_event::{Body, Entry, Sibling, Time};

use super::stamps::Stamps;
use crate::Resolution;

/// An object remembers this many removed fields by name, and the rest by the time of the latest.
const KEPT_REMOVALS: usize = 1024;

/// Past this, a value remembers no removed field by name.
const MAX_STAMP_BYTES: usize = 1 << 20;

/// One write's version of some part of the value.
struct Part<'a> {
    value: Option<&'a [u8]>,
    stamps: Stamps,
}

fn is_object(value: Option<&[u8]>) -> bool {
    value.is_some_and(|value| value.starts_with(b"{"))
}

fn fields(value: Option<&[u8]>) -> Fields<'_> {
    json::fields(value.unwrap_or_default()).unwrap_or_default()
}

pub(super) fn resolve(siblings: &[Sibling<'_>]) -> Resolution {
    let mut value = Vec::new();
    merge_siblings(siblings, &mut value);
    match siblings.iter().rposition(|write| write.body == Body::Destroyed).filter(|_| value.is_empty()) {
        Some(destroy) => Resolution::Candidate(destroy),
        None => Resolution::Value(String::from_utf8_lossy(&value).into()),
    }
}

/// The encoded stamps of a write that replaces `old`.
pub(super) fn stamps(old: Option<&Entry<'_>>, body: Body<'_>, time: Time) -> Vec<u8> {
    let before = match old.map_or(&[][..], |old| &old.siblings) {
        [] => Stamps::default(),
        [sole] => Stamps::of(sole),
        several => merge_siblings(several, &mut Vec::new()),
    };
    let (mut after, mut encoded) = (restamp(old.and_then(Entry::value), before, body.value(), time), Vec::new());
    if after != Stamps::at(time) {
        after.append(&mut encoded);
    }
    if encoded.len() > MAX_STAMP_BYTES {
        forget_removals(&mut after, body.value());
        encoded.clear();
        after.append(&mut encoded);
    }
    encoded
}

fn forget_removals(stamps: &mut Stamps, value: Option<&[u8]>) {
    let present = fields(value);
    stamps.fields.retain(|name, field| {
        match present.get(&name[..]) {
            Some(kept) => forget_removals(field, Some(kept.value)),
            None => stamps.emptied = stamps.emptied.max(field.set),
        }
        present.contains_key(&name[..])
    });
}

fn merge_siblings(siblings: &[Sibling<'_>], out: &mut Vec<u8>) -> Stamps {
    let parts: Vec<_> =
        siblings.iter().map(|write| Part { value: write.body.value(), stamps: Stamps::of(write) }).collect();
    // Against a destroy, even a write that changed no field counts from when it was made.
    let made = |at: &usize| parts[*at].stamps.latest().max(siblings[*at].dot.time);
    let latest = (0..parts.len()).max_by_key(made).unwrap_or_default();
    match parts[latest].value {
        None => parts[latest].stamps.clone(),
        Some(_) => merge(parts.into_iter().filter(|part| part.value.is_some()).collect(), out),
    }
}

/// Appends the merged value, or nothing if it is absent. Of equal stamps, the later part's wins.
fn merge(mut parts: Vec<Part<'_>>, out: &mut Vec<u8>) -> Stamps {
    let latest = (0..parts.len()).max_by_key(|at| parts[*at].stamps.latest()).unwrap_or_default();
    if !is_object(parts[latest].value) || parts.iter().filter(|part| is_object(part.value)).count() == 1 {
        let Part { value, stamps } = parts.swap_remove(latest);
        out.extend_from_slice(value.unwrap_or_default());
        return stamps;
    }
    parts.retain(|part| is_object(part.value));
    let objects: Vec<_> = parts.iter().map(|part| (fields(part.value), &part.stamps)).collect();
    let mut merged = Stamps {
        set: parts.iter().map(|part| part.stamps.set).min().unwrap_or_default(),
        emptied: parts.iter().map(|part| part.stamps.emptied).max().unwrap_or_default(),
        fields: BTreeMap::new(),
    };
    let present = objects.iter().flat_map(|(fields, _)| fields).map(|(name, field)| (&name[..], field.quoted));
    let removed = objects.iter().flat_map(|(_, stamps)| stamps.fields.keys()).map(|name| (&name[..], &[][..]));
    let (mut done, start) = (BTreeSet::new(), out.len());
    out.push(b'{');
    for (name, quoted) in present.chain(removed).filter(|(name, _)| done.insert(*name)) {
        let parts = objects.iter().map(|(fields, stamps)| {
            let value = fields.get(name).map(|field| field.value);
            Part { value, stamps: stamps.field(name, value.is_some()) }
        });
        let before = out.len();
        out.extend_from_slice(&[if before > start + 1 { &b","[..] } else { &[] }, quoted, b":"].concat());
        let named = out.len();
        let stamps = merge(parts.collect(), out);
        let is_present = out.len() > named;
        if !is_present {
            out.truncate(before);
        }
        if stamps != merged.field(name, is_present) {
            merged.fields.insert(name.to_vec(), stamps);
        }
    }
    out.push(b'}');
    merged
}

/// A change is stamped later than the one that it replaces, whatever the clock says.
fn restamp(old: Option<&[u8]>, mut stamps: Stamps, new: Option<&[u8]>, now: Time) -> Stamps {
    if old == new {
        return stamps;
    } else if !is_object(old) || !is_object(new) {
        let emptied = if is_object(new) { stamps.latest() } else { Time::default() };
        return Stamps { emptied, ..Stamps::at(now.max(stamps.latest().next())) };
    }
    let (old, new) = (fields(old), fields(new));
    for name in old.keys().chain(new.keys().filter(|name| !old.contains_key(*name))) {
        let [was, is] = [&old, &new].map(|fields| fields.get(name).map(|field| field.value));
        if was != is {
            let changed = restamp(was, stamps.field(name, was.is_some()), is, now);
            stamps.fields.insert(name.to_vec(), changed);
        }
    }
    let is_removed = |name: &[u8]| !new.contains_key(name);
    let mut removals: Vec<_> =
        stamps.fields.iter().filter(|(name, _)| is_removed(name)).map(|(_, gone)| gone.set).collect();
    if let Some(excess) = removals.len().checked_sub(KEPT_REMOVALS + 1) {
        let through = *removals.select_nth_unstable(excess).1;
        stamps.fields.retain(|name, field| !is_removed(name) || field.set > through);
        stamps.emptied = stamps.emptied.max(through);
    }
    stamps
}
