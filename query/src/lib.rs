//! OQL over JSON text: a [`Query`] and its [`Fragment`]s for the shards, the keys of an [`Index`], a continuous query's
//! [`Watch`], and the [`Lens`] through which a queue's consumer sees entries.
//!
//! Nothing here does I/O. A value is never parsed into a tree: an expression steps to the fields that it names.

mod access;
mod aggregate;
mod bind;
mod collector;
mod error;
mod evaluate;
mod explain;
mod expression;
mod fragment;
mod index;
mod join;
mod key;
mod lens;
mod like;
mod matcher;
mod method;
mod parse;
mod predicate;
mod projection;
mod query;
mod ranges;
mod select;
mod time;
mod value;
mod watch;

pub use access::Access;
pub use error::QueryError;
pub use fragment::{Fragment, Page, Worker};
pub use index::{Index, IndexDefinition};
pub use lens::{Filter, Hooks, Lens, LensDefinition, Subject, Substitute};
pub use matcher::Matcher;
pub use parse::SyntaxError;
pub use predicate::Predicate;
pub use projection::Projection;
pub use query::{Limits, Query, Source, Summary};
pub use ranges::Ranges;
pub use watch::{Watch, WatchDefinition};

#[cfg(test)]
mod tests;
