//! A shard's log, and the queues that read it.
//!
//! A queue stores no events: it is a [`Cursor`] into the log and a [`Dispatcher`] that moves it. This
//! crate knows nothing of Raft, of entries or of where batches go.

mod commit;
mod cursor;
pub mod disk;
mod dispatcher;
mod error;
mod letter;
pub mod log;
mod report;
pub mod retention;
mod tally;

pub use commit::{Cleared, Commit, CommitInfo};
pub use cursor::{Bookmark, Cursor, Position, QueueName, Selection};
pub use dispatcher::{BatchLimits, Dispatcher, Need, Place, Supply};
pub use error::StorageError;
pub use letter::{Letter, LetterCounts};
pub use report::{Continuity, QueueState, Report};
pub use tally::Tally;
