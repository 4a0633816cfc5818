//! The one thread that changes a log's files.

use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tidegate_event::Time;

use super::frame::{HEADER_BYTES, Header};
use super::segment::{Label, Map};
use super::shelf::{Shelf, State};
use super::{Done, Record, RecordId, Vote, recovery};
use crate::StorageError;
use crate::disk::Folder;

/// Payloads up to this size are gathered into one write, and count as small.
const SMALL_BYTES: usize = 16 << 10;

/// A sync over bytes already written is twice as quick as one that grows the file, so small appends grow it
/// by this many zeros at once. Large ones do not: for them it would double the bytes written.
const PADDING_BYTES: usize = 256 << 10;

pub(super) enum Job {
    Append(Vec<Record>, Done),
    SaveVote(Vote, Done),
    Truncate(u64, Done),
    Purge(RecordId),
    Close,
}

impl Job {
    pub(super) fn fail(self, error: StorageError) {
        if let Self::Append(_, done) | Self::SaveVote(_, done) | Self::Truncate(_, done) = self {
            done(Err(error));
        }
    }
}

pub(super) struct Writer {
    folder: Folder,
    shelf: Arc<Mutex<Shelf>>,
    segment_bytes: u32,
    /// The state as it is on disk. The shelf's may be ahead.
    saved: State,
    /// How far the active segment's file is known to reach.
    file_length: u64,
    buffer: Vec<u8>,
}

impl Writer {
    pub(super) fn new(folder: Folder, shelf: Arc<Mutex<Shelf>>, segment_bytes: u32) -> Self {
        let saved = shelf.lock().state;
        Self { folder, shelf, segment_bytes, saved, file_length: 0, buffer: Vec::new() }
    }

    pub(super) fn run(mut self, jobs: &mpsc::Receiver<Job>) {
        let (mut next, mut failure) = (None, None);
        while let Some(job) = next.take().or_else(|| jobs.recv().ok()) {
            let (result, waiting) = match (job, &failure) {
                (Job::Close, _) => return,
                (job, Some(failure)) => {
                    job.fail(StorageError::clone(failure));
                    continue;
                }
                (Job::SaveVote(vote, done), None) => (self.save_vote(vote), vec![done]),
                (Job::Truncate(index, done), None) => (self.truncate(index), vec![done]),
                (Job::Purge(id), None) => (self.purge(id), Vec::new()),
                (Job::Append(mut records, done), None) => {
                    let mut waiting = vec![done];
                    next = loop {
                        match jobs.try_recv() {
                            Ok(Job::Append(more, done)) => {
                                records.extend(more);
                                waiting.push(done);
                            }
                            other => break other.ok(),
                        }
                    };
                    (self.append(&records), waiting)
                }
            };
            waiting.into_iter().for_each(|done| done(result.clone()));
            failure = result.err();
        }
    }

    fn append(&mut self, records: &[Record]) -> Result<(), StorageError> {
        let Some((first, last)) = records.first().zip(records.last()) else { return Ok(()) };
        self.roll_if_full(first.id.index)?;
        let (file, salt, synced) = self.active(|map| (map.file.clone(), map.label.salt, map.end));
        let (mut starts, mut at) = (Vec::with_capacity(records.len()), u64::from(synced));
        self.buffer.clear();
        for record in records {
            starts.push((at + self.buffer.len() as u64) as u32);
            self.buffer.extend_from_slice(&Header::of(record, synced).encode(salt));
            if record.payload.len() <= SMALL_BYTES && self.buffer.len() < PADDING_BYTES {
                self.buffer.extend_from_slice(&record.payload);
                continue;
            }
            for bytes in [&self.buffer[..], &record.payload] {
                file.write_at(at, bytes)?;
                at += bytes.len() as u64;
            }
            self.buffer.clear();
        }
        let end = at + self.buffer.len() as u64;
        if end + HEADER_BYTES as u64 > self.file_length && end - u64::from(synced) <= SMALL_BYTES as u64 {
            self.buffer.resize(self.buffer.len() + PADDING_BYTES.min(self.segment_bytes as usize / 8), 0);
        }
        if !self.buffer.is_empty() {
            file.write_at(at, &self.buffer)?;
        }
        self.file_length = self.file_length.max(at + self.buffer.len() as u64);
        file.sync()?;
        // The mark needs no sync of its own: wherever it survives, it is true. The next record overwrites it.
        file.write_at(end, &Header::mark(last.id.index + 1, end as u32).encode(salt))?;
        self.active(|map| {
            map.starts.extend(starts);
            map.end = end as u32;
        });
        self.shelf.lock().trim();
        Ok(())
    }

    fn roll_if_full(&mut self, first: u64) -> Result<(), StorageError> {
        let active = self.shelf.lock().active.as_ref().map(|map| (map.end, map.label.created));
        if active.is_none_or(|(end, _)| end >= self.segment_bytes) {
            // Retention goes by these times, so they must rise even if the wall clock does not.
            let created = Time::now().max(active.map_or(Time::default(), |(_, created)| created.next()));
            let (map, _) = Map::scan(&self.folder, Label::create(&self.folder, first, created)?)?;
            self.saved.newest = Some(first);
            self.saved.save(&self.folder)?;
            self.shelf.lock().roll(map);
            self.file_length = 0;
        }
        Ok(())
    }

    fn active<T>(&self, work: impl FnOnce(&mut Map) -> T) -> T {
        work(self.shelf.lock().active.as_mut().expect("an append opens a segment first"))
    }

    fn save_vote(&mut self, vote: Vote) -> Result<(), StorageError> {
        self.saved.vote = Some(vote);
        self.saved.save(&self.folder)?;
        self.shelf.lock().state.vote = Some(vote);
        Ok(())
    }

    /// Holds the lock throughout. Only a copy that followed a deposed leader ever waits for this.
    fn truncate(&mut self, index: u64) -> Result<(), StorageError> {
        if self.saved.newest.take_if(|newest| *newest >= index).is_some() {
            self.saved.save(&self.folder)?;
        }
        let mut shelf = self.shelf.lock();
        shelf.forget(|record| record.id.index >= index);
        // From the end, one at a time, so that a crash leaves no hole.
        while let Some(doomed) = shelf.active.take_if(|map| map.label.first() >= index) {
            self.folder.remove(&doomed.label.name())?;
            self.folder.sync()?;
            if let Some((label, _)) = shelf.sealed.pop_back() {
                shelf.active = Some(Map::scan(&self.folder, label)?.0);
            }
        }
        self.file_length = 0;
        shelf.active.as_mut().map_or(Ok(()), |map| map.cut(index))
    }

    fn purge(&mut self, id: RecordId) -> Result<(), StorageError> {
        self.saved.purged = Some(id);
        self.saved.save(&self.folder)?;
        let purged = recovery::take_purged(&mut self.shelf.lock(), self.saved.first_kept());
        purged.iter().try_for_each(|label| self.folder.remove(&label.name()))
    }
}
