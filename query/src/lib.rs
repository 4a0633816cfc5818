//! OQL expressions over JSON text, and the [`Lens`] through which a queue's consumer sees entries.
//!
//! Nothing here does I/O. A value is never parsed into a tree: an expression steps to the fields that it names.

mod evaluate;
mod expression;
mod lens;
mod like;
mod method;
mod parse;
mod projection;
mod value;

pub use evaluate::EvaluationError;
pub use expression::Predicate;
pub use lens::{Filter, Hooks, Lens, LensDefinition, Subject, Substitute};
pub use parse::SyntaxError;
pub use projection::Projection;

#[cfg(test)]
mod tests;
