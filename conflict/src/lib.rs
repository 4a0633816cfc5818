//! Merging two sites' versions of an entry, and choosing the value that readers see.
//!
//! Merging keeps every write that no other write has seen, and never asks a resolver, so it is
//! commutative, associative and idempotent. The resolver is a pure function of the result.

mod merge;
mod resolver;

pub use merge::merge;
pub use resolver::Resolver;
