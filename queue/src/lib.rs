//! A shard's log, and the queues that read it.
//!
//! A queue stores no events: it is a [`Cursor`] into the log and a [`Dispatcher`] that moves it. This
//! crate knows nothing of Raft, of entries or of where batches go.

mod bookmark;
mod commit;
mod cursor;
mod definition;
pub mod disk;
mod dispatcher;
mod error;
mod letter;
pub mod log;
mod report;
pub mod retention;
mod sieve;
mod tally;
mod turn;
mod waiting;

pub use bookmark::{Bookmark, Counts, Mark, Place, Scan, ScanOf};
pub use commit::{Cleared, Commit, CommitInfo};
pub use cursor::{Cursor, Position, QueueKind, QueueName, Regions, Selection};
pub use definition::{Lanes, Mode, Order, QueueDefinition};
pub use dispatcher::{Dispatcher, Item, Need, Spot, Supply};
pub use error::{Stall, StorageError};
pub use letter::{Letter, LetterCounts, Replayed};
pub use report::{Continuity, QueueState, Report};
pub use sieve::{Consumer, Sieve};
pub use tally::Tally;
pub use turn::{Call, Reset, Turns, Wipe};
pub use waiting::{Backoff, if_any};
