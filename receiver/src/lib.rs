//! The receiving end of links: it merges other sites' changes, and acknowledges them once they are on disk.
//!
//! It keeps no position, since merging ignores what it has already seen. Each connection is a state machine
//! (`session`) with no socket and no clock; `driver` gives it both, and `desk` does the work that it asks for.

mod callers;
mod desk;
mod driver;
mod intake;
mod session;

pub use driver::Receiver;
