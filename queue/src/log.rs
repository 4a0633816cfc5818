//! A shard's log: numbered, checksummed records in segment files, written by one thread.
//!
//! It stores what Raft asks of it, in types of its own, and does not look inside a payload.

mod frame;
mod inspection;
mod recovery;
mod segment;
mod shelf;
mod writer;

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::Time;

pub use self::inspection::inspect;
use self::shelf::{Found, Shelf};
use self::writer::{Job, Writer};
use crate::StorageError;
use crate::disk::Folder;

/// Names a record across all copies of a shard. Of two logs, the one whose last id is greater is further on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecordId {
    pub term: u64,
    /// The member that led in that term.
    pub leader: u64,
    pub index: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// Raft's first record of a term.
    Blank,
    /// A [`Commit`](crate::Commit).
    Data,
    /// Which members hold the shard.
    Membership,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub id: RecordId,
    pub kind: Kind,
    pub payload: Bytes,
}

/// The leader that this copy last voted for or followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    pub term: u64,
    pub leader: u64,
    /// Whether a majority is known to have granted it.
    pub committed: bool,
}

/// The size and age of one segment.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// The index of its first record.
    pub first: u64,
    pub created: Time,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct LogLimits {
    /// A segment is sealed once it is this long.
    pub segment_bytes: u32,
    /// How much of the newest log stays in memory for readers that keep up.
    pub cache_bytes: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the record has been reclaimed")]
    Reclaimed,
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Called on the log's thread once a change is durable. After one failure, every later change fails.
pub type Done = Box<dyn FnOnce(Result<(), StorageError>) + Send>;

/// An open log. Changes reach the disk in the order in which they are asked for.
#[derive(Debug)]
pub struct Log {
    folder: Folder,
    shelf: Arc<Mutex<Shelf>>,
    jobs: mpsc::Sender<Job>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Log {
    /// Opens the log in `folder`, or begins one. A torn tail is cut off.
    pub fn open(folder: Folder, limits: LogLimits) -> Result<Self, StorageError> {
        let shelf = Arc::new(Mutex::new(recovery::recover(&folder, limits.cache_bytes)?));
        let (jobs, queue) = mpsc::channel();
        let writer = Writer::new(folder.clone(), shelf.clone(), limits.segment_bytes);
        let work = tidegate_task::watched_blocking(move || writer.run(&queue));
        let thread = std::thread::Builder::new().name("log".into()).spawn(work).map_err(|cause| StorageError::Io {
            action: "start a thread for",
            file: folder.path().into(),
            cause: cause.into(),
        })?;
        Ok(Self { folder, shelf, jobs, thread: Mutex::new(Some(thread)) })
    }

    pub fn vote(&self) -> Option<Vote> {
        self.shelf.lock().state.vote
    }

    /// The last record that has been reclaimed.
    pub fn purged(&self) -> Option<RecordId> {
        self.shelf.lock().state.purged
    }

    /// The indexes of the records held.
    pub fn span(&self) -> Range<u64> {
        self.shelf.lock().span()
    }

    /// The segments on disk, oldest first.
    pub fn extents(&self) -> Vec<Extent> {
        self.shelf.lock().extents()
    }

    /// How much of the disk the records from `index` on take, give or take a segment if that is far back.
    pub fn bytes_from(&self, index: u64) -> u64 {
        self.shelf.lock().bytes_from(index)
    }

    /// Adds records that follow the last. They can be read at once; all that wait for the disk share one sync.
    pub fn append(&self, records: Vec<Record>, done: Done) {
        self.shelf.lock().append(&records);
        self.submit(Job::Append(records, done));
    }

    /// Waits until all that has been asked for is durable.
    pub fn sync(&self) -> Result<(), StorageError> {
        let (done, result) = mpsc::channel();
        self.append(Vec::new(), Box::new(move |outcome| drop(done.send(outcome))));
        result.recv().unwrap_or_else(|_| Err(self.closed()))
    }

    pub fn save_vote(&self, vote: Vote, done: Done) {
        self.submit(Job::SaveVote(vote, done));
    }

    /// Removes the records from `index` on. Nothing may be appended until it is done.
    pub fn truncate(&self, index: u64, done: Done) {
        self.submit(Job::Truncate(index, done));
    }

    /// Gives up the records through `id`, which may lie beyond the last. Their files go in the background.
    pub fn purge(&self, id: RecordId) {
        self.shelf.lock().purge(id);
        self.submit(Job::Purge(id));
    }

    /// As [`read`](Self::read), if that needs no disk.
    pub fn read_cached(&self, range: Range<u64>, max_bytes: usize) -> Option<Vec<Record>> {
        self.shelf.lock().cached(range, max_bytes)
    }

    /// The first records of `range`: at least one if the log holds any, and no more once they fill `max_bytes`.
    pub fn read(&self, range: Range<u64>, max_bytes: usize) -> Result<Vec<Record>, ReadError> {
        let read = shelf::find(&self.shelf, &self.folder, range.clone(), max_bytes).and_then(|found| match found {
            Found::Cached(records) => Ok(records),
            Found::OnDisk(stretch) => stretch.read(),
        });
        // A segment can be removed while it is being read, and that is no fault.
        if self.purged().is_some_and(|purged| range.start <= purged.index) {
            return Err(ReadError::Reclaimed);
        }
        Ok(read?)
    }

    /// The id of a record that the log holds. Its payload is not read, and may be damaged.
    pub fn id_at(&self, index: u64) -> Result<Option<RecordId>, StorageError> {
        match shelf::find(&self.shelf, &self.folder, index..index + 1, 0)? {
            Found::Cached(records) => Ok(records.first().map(|record| record.id)),
            Found::OnDisk(stretch) => stretch.first_id().map(Some),
        }
    }

    /// Waits for what was asked for to reach the disk, and takes nothing more.
    pub fn close(&self) {
        self.submit(Job::Close);
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
    }

    fn submit(&self, job: Job) {
        if let Err(mpsc::SendError(job)) = self.jobs.send(job) {
            job.fail(self.closed());
        }
    }

    fn closed(&self) -> StorageError {
        let cause = Arc::new(std::io::Error::other("the log is closed"));
        StorageError::Io { action: "write to", file: self.folder.path().into(), cause }
    }
}

#[cfg(test)]
mod tests;
