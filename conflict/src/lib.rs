//! Merging two sites' versions of an entry, and choosing the value that readers see.
//!
//! Merging keeps every write that no other write has seen, and never asks a resolver, so it is
//! commutative, associative and idempotent. The resolver is a pure function of the result. What a shard remembers
//! of a region's [`Past`] stands in for the tombstones that it has dropped.

mod custom;
mod merge;
mod past;
mod resolver;
mod rule;
#[cfg(feature = "simulation")]
pub mod sabotage;

pub use custom::{Candidate, Conflict, Resolution, Resolve};
pub use merge::{create, merge, overwrite, recast};
pub use past::Past;
pub use resolver::{Resolved, Resolver};
pub use rule::Rule;
