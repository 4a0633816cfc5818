//! `highest`: the value with the greatest field wins.

use std::borrow::Cow;

use tidegate_event::json::{self, Number};
use tidegate_event::{Body, Sibling};

/// From lowest to highest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank<'a> {
    /// The field is missing, or is neither a number nor a string.
    None,
    Number(Number),
    Text(Cow<'a, str>),
}

fn rank<'a>(path: &str, value: &'a [u8]) -> Rank<'a> {
    let field = |value: &'a [u8], name: &str| Some(json::fields(value).ok()?.get(name.as_bytes())?.value);
    let rank = |field: &'a [u8]| Number::read(field).map(Rank::Number).or_else(|| json::unquote(field).map(Rank::Text));
    path.split('.').try_fold(value, field).and_then(rank).unwrap_or(Rank::None)
}

/// A destroy has no field to compare, so it wins only if it is later than every value.
pub(super) fn choose(path: &str, siblings: &[Sibling<'_>]) -> usize {
    let latest = siblings.len() - 1;
    let ranked = siblings.iter().enumerate().filter_map(|(at, write)| Some((rank(path, write.body.value()?), at)));
    ranked.max().filter(|_| siblings[latest].body != Body::Destroyed).map_or(latest, |(_, at)| at)
}
