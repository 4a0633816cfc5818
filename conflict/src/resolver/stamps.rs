//! When each part of a value last changed. A sibling carries them, so that merging fields needs nothing else.

use std::collections::BTreeMap;

use tidegate_event::json::MAX_NESTING;
use tidegate_event::{Sibling, Time, codec};

/// The history of one value, which may be absent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Stamps {
    /// When it was last set as a whole, or removed.
    pub(super) set: Time,
    /// Of an object: a field that it lacks, and that is not among `fields`, counts as removed at this time.
    pub(super) emptied: Time,
    /// Of an object: the fields that have changed or been removed since it was set.
    pub(super) fields: BTreeMap<Vec<u8>, Stamps>,
}

impl Stamps {
    pub(super) fn at(set: Time) -> Self {
        Self { set, ..Self::default() }
    }

    /// A write that has none, as one made under another resolver, set all of its value.
    pub(super) fn of(write: &Sibling<'_>) -> Self {
        Self::take(&mut { write.stamps }, 0).unwrap_or_else(|| Self::at(write.dot.time))
    }

    /// The stamps of a field, which the object has or lacks.
    pub(super) fn field(&self, name: &[u8], is_present: bool) -> Self {
        let unchanged = || match is_present {
            true => Self { set: self.set, emptied: self.emptied, fields: BTreeMap::new() },
            false => Self::at(self.emptied),
        };
        self.fields.get(name).cloned().unwrap_or_else(unchanged)
    }

    /// When any part of it last changed.
    pub(super) fn latest(&self) -> Time {
        self.fields.values().map(Self::latest).fold(self.set.max(self.emptied), Time::max)
    }

    pub(super) fn append(&self, out: &mut Vec<u8>) {
        codec::append(out, &(self.set, Some(self.emptied).filter(|time| *time != Time::default()), self.fields.len()));
        for (name, field) in &self.fields {
            codec::append(out, name);
            field.append(out);
        }
    }

    /// The bytes may be a peer's, so their depth is bounded here rather than left to a derived decoder.
    fn take(bytes: &mut &[u8], depth: u32) -> Option<Self> {
        let (set, emptied, count): (Time, Option<Time>, usize) =
            codec::take(bytes).ok().filter(|_| depth <= MAX_NESTING)?;
        let field = |_| Some((codec::take::<&[u8]>(bytes).ok()?.to_vec(), Self::take(bytes, depth + 1)?));
        Some(Self { set, emptied: emptied.unwrap_or_default(), fields: (0..count).map(field).collect::<Option<_>>()? })
    }
}
