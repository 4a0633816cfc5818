//! Finding which of many continuous queries a value concerns, through an index of their conditions.

use std::sync::Arc;

use foldhash::HashMap;
use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Entry, json};

use crate::evaluate::{Means, Scope};
use crate::key::kind;
use crate::ranges::after;
use crate::{Index, Watch};

/// The watches of one region, each under a name of the caller's.
#[derive(Debug)]
pub struct Matcher<Name> {
    shelves: Vec<Shelf<Name>>,
    /// Those whose conditions must be worked out for every value.
    unfiled: Vec<(Name, Arc<Watch>)>,
}

/// The watches that are filed by one expression.
#[derive(Debug)]
struct Shelf<Name> {
    index: Index,
    by_key: HashMap<Vec<u8>, Vec<Name>>,
    /// Sorted by where they start.
    by_range: Vec<(Vec<u8>, Vec<u8>, Name)>,
    all: Vec<Name>,
}

impl<Name: Copy> Matcher<Name> {
    pub fn new(watches: impl IntoIterator<Item = (Name, Arc<Watch>)>) -> Self {
        let (mut shelves, mut unfiled) = (Vec::<Shelf<Name>>::new(), Vec::new());
        for (name, watch) in watches {
            let Some((index, ranges)) = &watch.filing else {
                unfiled.push((name, watch));
                continue;
            };
            let place = shelves.iter().position(|shelf| shelf.index == *index).unwrap_or_else(|| {
                shelves.push(Shelf {
                    index: index.clone(),
                    by_key: HashMap::default(),
                    by_range: Vec::new(),
                    all: Vec::new(),
                });
                shelves.len() - 1
            });
            shelves[place].all.push(name);
            for (start, end) in ranges.spans().iter().cloned() {
                match after(start.clone()) == end {
                    true => shelves[place].by_key.entry(start).or_default().push(name),
                    false => shelves[place].by_range.push((start, end, name)),
                }
            }
        }
        shelves.iter_mut().for_each(|shelf| shelf.by_range.sort_by(|a, b| a.0.cmp(&b.0)));
        Self { shelves, unfiled }
    }

    /// Adds at least those watches that a change concerns, perhaps repeatedly.
    #[inline]
    pub fn find_for(&self, change: &Change<'_>, found: &mut Vec<Name>) -> Result<(), Malformed> {
        if change.op.is_some() {
            let old = change.old();
            let values = [old.as_deref(), Entry::value_of(change.version.entry)?];
            values.into_iter().flatten().for_each(|value| self.find(change.version.key, value, found));
        }
        Ok(())
    }

    /// Adds at least those watches that take the entry or fail on it, perhaps repeatedly. The value's fields are
    /// found once for all of them.
    #[inline]
    pub fn find(&self, key: &str, value: &[u8], found: &mut Vec<Name>) {
        let fields: Option<Vec<_>> =
            (self.shelves.len() + self.unfiled.len() > 1).then(|| json::members(value).collect());
        let means = Means { parsed: fields.as_ref().map(|fields| (value, &fields[..])), ..Means::default() };
        Scope::of_entry(&means, key, value, |scope| {
            for shelf in &self.shelves {
                shelf.index.visit_keys(scope, |key| {
                    let begun = &shelf.by_range[..shelf.by_range.partition_point(|(start, ..)| &start[..] <= key)];
                    found.extend(begun.iter().filter(|(_, end, _)| key < &end[..]).map(|(.., name)| *name));
                    found.extend(
                        if key == [kind::ANY] { Some(&shelf.all) } else { shelf.by_key.get(key) }.into_iter().flatten(),
                    );
                });
            }
            found.extend(
                self.unfiled.iter().filter(|(_, watch)| watch.holds_in(key, scope) != Ok(false)).map(|(name, _)| *name),
            );
        });
    }
}
