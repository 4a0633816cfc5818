//! Which keys the value of an expression can have, if a condition is to be TRUE.

use serde::{Deserialize, Serialize};

use crate::expression::{Expression, Step};
use crate::key::{self, kind};
use crate::like;
use crate::method::Method;
use crate::value::{Comparison, Value};

/// An index keeps no more of a key.
pub(crate) const MAX_INDEX_KEY_BYTES: usize = 256;

/// Each from its first key, up to but without its second. Sorted, and apart.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ranges(Vec<(Vec<u8>, Vec<u8>)>);

impl Ranges {
    pub fn spans(&self) -> &[(Vec<u8>, Vec<u8>)] {
        &self.0
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.0.get(self.0.partition_point(|(_, end)| &end[..] <= key)).is_some_and(|(start, _)| &start[..] <= key)
    }

    pub(crate) fn all() -> Self {
        Self(vec![(Vec::new(), vec![u8::MAX])])
    }

    /// With the keys that any search of an index must look at: those of entries that it could not file, and times,
    /// which can equal a text or a number.
    pub(crate) fn for_index(self) -> Self {
        Self::of(self.0.into_iter().chain([of_kind(kind::ANY), of_kind(kind::TIME)]))
    }

    fn of(spans: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> Self {
        let mut spans: Vec<_> = spans.into_iter().filter(|(start, end)| start < end).collect();
        spans.sort_unstable();
        spans.dedup_by(|(start, end), (_, earlier)| {
            let overlaps = start < earlier;
            if overlaps && end > earlier {
                std::mem::swap(end, earlier);
            }
            overlaps
        });
        Self(spans)
    }

    fn meet(&self, other: &Self) -> Self {
        let pieces = self.0.iter().flat_map(|(start, end)| {
            let later = &other.0[other.0.partition_point(|(_, other)| other <= start)..];
            later
                .iter()
                .take_while(move |(other, _)| other < end)
                .map(move |(from, to)| (start.max(from).clone(), end.min(to).clone()))
        });
        Self::of(pieces)
    }
}

/// How much a [`Bound`] is likely to leave. The less, the better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Breadth {
    Points,
    Between,
    Open,
}

/// What conditions say of one expression.
#[derive(Clone, Debug)]
pub(crate) struct Bound {
    pub(crate) of: Expression,
    pub(crate) ranges: Ranges,
    pub(crate) breadth: Breadth,
    /// If it must be one of some texts, or begin with one: those.
    pub(crate) texts: Option<Vec<String>>,
}

impl Bound {
    /// Of conditions that must all be TRUE.
    pub(crate) fn all<'a>(conditions: impl IntoIterator<Item = &'a Expression>) -> Vec<Self> {
        let mut bounds = Vec::<Self>::new();
        for bound in conditions.into_iter().flat_map(Self::each) {
            // Different items of a collection can meet different conditions.
            let is_single = !matches!(&bound.of, Expression::Path(_, steps) if steps.contains(&Step::Each));
            match bounds.iter_mut().find(|known| is_single && known.of == bound.of) {
                Some(known) => {
                    let ranges = known.ranges.meet(&bound.ranges);
                    let best = if (bound.breadth, bound.texts.is_none()) < (known.breadth, known.texts.is_none()) {
                        bound
                    } else {
                        known.clone()
                    };
                    *known = Self { ranges, breadth: best.breadth.min(Breadth::Between), ..best };
                }
                None => bounds.push(bound),
            }
        }
        bounds
    }

    pub(crate) fn among<'a>(of: &Expression, values: impl IntoIterator<Item = Value<'a>>) -> Option<Self> {
        let (mut spans, mut texts) = (Vec::new(), Vec::new());
        for value in values {
            // An index of a collection's items has nothing for those that are missing.
            if !value.is_plain() || value == Value::Undefined {
                return None;
            }
            spans.push((cut(value.key()), after(cut(value.key()))));
            texts.extend(if let Value::Text(text) = value { Some(text.into_owned()) } else { None });
        }
        Some(Self { of: of.clone(), ranges: Ranges::of(spans), breadth: Breadth::Points, texts: Some(texts) })
    }

    pub(crate) fn beginning(of: &Expression, prefix: &str) -> Self {
        let mut start = Vec::new();
        key::append_text(&mut start, prefix.as_bytes());
        let start = cut(start);
        let end = [&start[..], &[u8::MAX; 2]].concat();
        let breadth = if prefix.is_empty() { Breadth::Open } else { Breadth::Between };
        Self { of: of.clone(), ranges: Ranges(vec![(start, end)]), breadth, texts: Some(vec![prefix.into()]) }
    }

    pub(crate) fn or(self, other: Self) -> Self {
        let texts = self.texts.zip(other.texts).map(|(ours, theirs)| [ours, theirs].concat());
        Self {
            of: self.of,
            ranges: Ranges::of([self.ranges.0, other.ranges.0].concat()),
            breadth: self.breadth.max(other.breadth),
            texts,
        }
    }

    fn each(condition: &Expression) -> Vec<Self> {
        use Expression::Literal;
        let item_of = |collection: Expression, item: &Value<'_>| {
            Self::among(&collection.followed_by([Step::Each]), [item.borrowed()])
        };
        let bound = match condition {
            Expression::And(parts) => return Self::all(parts),
            Expression::Or(parts) => {
                let join = |ours: Vec<Self>, theirs: Vec<Self>| {
                    ours.into_iter()
                        .filter_map(|bound| {
                            theirs.iter().find(|other| other.of == bound.of).map(|other| bound.or(other.clone()))
                        })
                        .collect()
                };
                return parts.iter().map(Self::each).reduce(join).unwrap_or_default();
            }
            Expression::Compare(comparison, sides) => match &**sides {
                [of, Literal(value)] => Self::compared(of, *comparison, value),
                [Literal(value), of] => Self::compared(of, comparison.mirrored(), value),
                _ => None,
            },
            Expression::Among(of, values, _) => values.items().and_then(|values| Self::among(of, values)),
            Expression::In(sides) => match &**sides {
                [of, Literal(values)] => Self::among(of, values.items().into_iter().flatten()),
                [Literal(item), collection] => item_of(collection.clone(), item),
                _ => None,
            },
            Expression::Like(sides) => match &**sides {
                [of, Literal(Value::Text(pattern))] => match like::prefix(pattern) {
                    (whole, true) => Self::among(of, [Value::Text(whole.into())]),
                    (prefix, false) => (!prefix.is_empty()).then(|| Self::beginning(of, &prefix)),
                },
                _ => None,
            },
            Expression::Path(start, steps) => {
                let of = || start.clone().followed_by(steps[..steps.len() - 1].iter().cloned());
                match steps.last() {
                    Some(Step::Call(method, arguments)) => match (method, &arguments[..]) {
                        (Method::StartsWith, [Literal(Value::Text(prefix))]) => Some(Self::beginning(&of(), prefix)),
                        (Method::Equals, [Literal(value)]) => Self::among(&of(), [value.borrowed()]),
                        (Method::Contains, [Literal(item)]) => item_of(of(), item),
                        (Method::ContainsKey, [Literal(name)]) => {
                            item_of(of().followed_by([Step::Call(Method::KeySet, Vec::new())]), name)
                        }
                        _ => None,
                    },
                    _ => Self::among(condition, [Value::Bool(true)]),
                }
            }
            _ => None,
        };
        bound.into_iter().collect()
    }

    fn compared(of: &Expression, comparison: Comparison, value: &Value<'_>) -> Option<Self> {
        let key = cut(value.key());
        let ((least, most), is_whole) = (of_kind(key[0]), key.len() < MAX_INDEX_KEY_BYTES);
        let spans = match comparison {
            Comparison::NotEqual => return None,
            Comparison::Equal => return Self::among(of, [value.borrowed()]),
            Comparison::Less if is_whole => vec![(least, key)],
            Comparison::Less | Comparison::LessOrEqual => vec![(least, after(key))],
            Comparison::Greater if is_whole => vec![(after(key), most)],
            Comparison::Greater | Comparison::GreaterOrEqual => vec![(key, most)],
        };
        Some(Self { of: of.clone(), ranges: Ranges::of(spans), breadth: Breadth::Open, texts: None })
            .filter(|_| value.is_plain())
    }
}

pub(crate) fn cut(mut key: Vec<u8>) -> Vec<u8> {
    key.truncate(MAX_INDEX_KEY_BYTES);
    key
}

pub(crate) fn after(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

fn of_kind(kind: u8) -> (Vec<u8>, Vec<u8>) {
    (vec![kind], vec![kind + 1])
}
