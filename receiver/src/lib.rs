//! The receiving end of links: it merges other sites' changes, and acknowledges them once they are on disk.
//!
//! It keeps no position, since merging ignores what it has already seen. Each connection is a state machine
//! (`session`) with no socket and no clock; `driver` gives it both.

mod driver;
mod session;

pub use driver::serve;
