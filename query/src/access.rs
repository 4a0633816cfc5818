//! Choosing how a region's entries are found.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::expression::{Expression, KEY};
use crate::index::of_entry;
use crate::ranges::{Bound, Breadth};
use crate::select::Select;
use crate::{Index, Ranges};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    All,
    Keys(Vec<String>),
    /// The keys that begin so.
    Prefix(String),
    Index {
        name: String,
        /// Its [`Index::id`], since a name can come to mean another.
        id: u64,
        ranges: Ranges,
        /// Some if the rows are wanted in the index's order, or against it.
        descends: Option<bool>,
    },
}

/// There are no statistics. A hinted index comes first, then keys, an equality, a range with two ends, an index that
/// gives the first rows of ORDER BY, and a range with one end.
pub(crate) fn choose(
    select: &Select,
    place: usize,
    conditions: Vec<Expression>,
    may_order: bool,
    indexes: &[(String, Arc<Index>)],
    hints: &[String],
) -> Access {
    let of_entry = |bound: Bound| Some(Bound { of: of_entry(select, place, &bound.of)?, ..bound });
    let bounds: Vec<_> = Bound::all(&conditions).into_iter().filter_map(of_entry).collect();
    let order = select.order.first().filter(|_| may_order && select.limit.is_some() && select.grouping.is_none());
    let order = order.and_then(|(key, descends)| Some((crate::index::of_entry(select, place, key)?, *descends)));
    let mut choices = Vec::new();
    for bound in bounds.iter().filter(|bound| bound.of == Expression::Variable(KEY)) {
        match (bound.breadth, bound.texts.clone()) {
            (Breadth::Points, Some(mut keys)) => {
                keys.sort_unstable();
                keys.dedup();
                choices.push(((true, 0, true), Access::Keys(keys)));
            }
            (Breadth::Between, Some(mut prefixes)) if prefixes.len() == 1 => {
                choices.push(((true, 2, true), Access::Prefix(prefixes.remove(0))))
            }
            _ => {}
        }
    }
    for (name, index) in indexes {
        let descends =
            order.as_ref().filter(|(key, _)| index.is_single() && index.covers(key)).map(|(_, descends)| *descends);
        let bound = bounds.iter().filter(|bound| index.covers(&bound.of)).min_by_key(|bound| bound.breadth);
        let rank = match (bound.map(|bound| bound.breadth), descends) {
            (Some(Breadth::Points), _) => 1,
            (Some(Breadth::Between), _) => 3,
            (_, Some(_)) => 4,
            (Some(Breadth::Open), None) => 5,
            (None, None) => continue,
        };
        let ranges = bound.map_or_else(Ranges::all, |bound| bound.ranges.clone().for_index());
        choices.push((
            (!hints.contains(name), rank, descends.is_none()),
            Access::Index { name: name.clone(), id: index.id(), ranges, descends },
        ));
    }
    choices.into_iter().min_by_key(|(rank, _)| *rank).map_or(Access::All, |(_, access)| access)
}
