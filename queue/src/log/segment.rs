//! One file of the log: its label, where its records are, and reading them.

use std::ops::Range;

use bytes::{Buf, Bytes};
use serde::{Deserialize, Serialize};
use tidegate_event::{Buffer, Time};

use super::frame::{HEADER_BYTES, Header, Salt};
use super::{Record, RecordId};
use crate::StorageError;
use crate::disk::{File, Folder};

const MAGIC: &[u8; 8] = b"TIDELOG\0";
const FORMAT: u32 = 1;
const SUFFIX: &str = ".log";

/// The magic, the format, the [`Label`] and their checksum.
pub(super) const LABEL_BYTES: u32 = 40;

const SCAN_BYTES: usize = 32 << 10;

/// The start of a segment's file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Label {
    pub(super) salt: Salt,
    first: [u8; 8],
    pub(super) created: Time,
}

impl Label {
    /// Durably creates an empty segment.
    pub(super) fn create(folder: &Folder, first: u64, created: Time) -> Result<Self, StorageError> {
        let salt = getrandom::u64().map_err(|cause| StorageError::Io {
            action: "draw a random number for",
            file: folder.path().into(),
            cause: std::io::Error::other(cause.to_string()).into(),
        })?;
        let label = Self { salt: salt.to_le_bytes(), first: first.to_le_bytes(), created };
        folder.save(&label.name(), MAGIC, FORMAT, &label)?;
        Ok(label)
    }

    pub(super) fn read(file: &File) -> Result<Self, StorageError> {
        let label: Self = file.load(LABEL_BYTES.into(), MAGIC, FORMAT)?;
        match file.path().ends_with(label.name()) {
            true => Ok(label),
            false => Err(file.damaged(0, format!("it was written as {}", label.name()))),
        }
    }

    /// The index of the segment's first record.
    pub(super) fn first(&self) -> u64 {
        u64::from_le_bytes(self.first)
    }

    pub(super) fn name(&self) -> String {
        Self::name_of(self.first())
    }

    pub(super) fn name_of(first: u64) -> String {
        format!("{first:020}{SUFFIX}")
    }

    pub(super) fn is_name(name: &str) -> bool {
        name.strip_suffix(SUFFIX).is_some_and(|first| first.len() == 20 && first.parse::<u64>().is_ok())
    }
}

/// Where the records of an open segment are.
#[derive(Debug)]
pub(super) struct Map {
    pub(super) file: File,
    pub(super) label: Label,
    /// The start of each record. One whose header is damaged starts where the damage does.
    pub(super) starts: Vec<u32>,
    pub(super) end: u32,
}

impl Map {
    /// Finds the records by their headers. Also tells how much of the file is known to have been synced.
    pub(super) fn scan(folder: &Folder, label: Label) -> Result<(Self, u32), StorageError> {
        let file = folder.open(&label.name())?;
        let length = file.length()?.min(u32::MAX.into()) as usize;
        let mut map = Self { file, label, starts: Vec::new(), end: LABEL_BYTES };
        let (mut window, mut window_at, mut at, mut synced) = (Vec::new(), 0, LABEL_BYTES as usize, LABEL_BYTES);
        while at + HEADER_BYTES <= length {
            if at + HEADER_BYTES > window_at + window.len() {
                window.resize(SCAN_BYTES.min(length - at), 0);
                map.file.read_at(at as u64, &mut window)?;
                window_at = at;
            }
            let rest = &window[at - window_at..];
            let Some(header) = Header::decode(rest, label.salt).filter(|header| header.id.index >= map.next_index())
            else {
                at += 1 + memchr::memmem::find(&rest[1..], &label.salt).unwrap_or(rest.len() - label.salt.len());
                continue;
            };
            synced = synced.max(header.synced);
            map.starts.resize((header.id.index - label.first()) as usize, map.end);
            let next = at + HEADER_BYTES + header.length as usize;
            if header.kind.is_some() {
                map.starts.push(at as u32);
            }
            map.end = if header.kind.is_some() { next.min(length) } else { at } as u32;
            at = next;
        }
        Ok((map, synced))
    }

    pub(super) fn next_index(&self) -> u64 {
        self.label.first() + self.starts.len() as u64
    }

    /// Where the record starts, or would.
    pub(super) fn start_of(&self, index: u64) -> u32 {
        self.starts.get(index.saturating_sub(self.label.first()) as usize).copied().unwrap_or(self.end)
    }

    /// Plans one read of the first records of `range`.
    pub(super) fn stretch(&self, range: Range<u64>, max_bytes: usize) -> Stretch {
        let start = self.start_of(range.start);
        let mut later = range.start + 1..range.end.min(self.next_index());
        let last = later.end.max(later.start);
        let end = later.find(|index| (self.start_of(*index) - start) as usize >= max_bytes).unwrap_or(last);
        let (file, salt) = (self.file.clone(), self.label.salt);
        Stretch { file, salt, indexes: range.start..end, offsets: start..self.start_of(end) }
    }

    /// Removes the records from `index` on, and makes the rest durable.
    pub(super) fn cut(&mut self, index: u64) -> Result<(), StorageError> {
        self.end = self.start_of(index);
        self.starts.truncate(index.saturating_sub(self.label.first()) as usize);
        // Frames left beyond the cut could line up with later ones and come back to life.
        self.file.set_length(self.end.into())?;
        self.file.sync()?;
        self.file.write_at(self.end.into(), &Header::mark(self.next_index(), self.end).encode(self.label.salt))
    }
}

/// Consecutive records of one segment, to be read with no lock held.
pub(super) struct Stretch {
    file: File,
    salt: Salt,
    indexes: Range<u64>,
    offsets: Range<u32>,
}

impl Stretch {
    /// The records up to the first damaged one; an error if that is the first.
    pub(super) fn read(self) -> Result<Vec<Record>, StorageError> {
        let mut read = Buffer::with_length(self.offsets.len());
        self.file.read_at(self.offsets.start.into(), &mut read)?;
        let mut rest = read.into();
        let records: Vec<_> = self.indexes.clone().map_while(|index| take(&mut rest, self.salt, index)).collect();
        if records.is_empty() { Err(self.damaged()) } else { Ok(records) }
    }

    pub(super) fn first_id(self) -> Result<RecordId, StorageError> {
        let mut bytes = vec![0; self.offsets.len().min(HEADER_BYTES)];
        self.file.read_at(self.offsets.start.into(), &mut bytes)?;
        let id = Header::decode(&bytes, self.salt).map(|header| header.id);
        id.filter(|id| id.index == self.indexes.start).ok_or_else(|| self.damaged())
    }

    fn damaged(&self) -> StorageError {
        let cause = format!("record {} is missing or does not match its checksum", self.indexes.start);
        self.file.damaged(self.offsets.start.into(), cause)
    }
}

fn take(bytes: &mut Bytes, salt: Salt, index: u64) -> Option<Record> {
    let header = Header::decode(bytes, salt).filter(|header| header.id.index == index)?;
    bytes.advance(HEADER_BYTES);
    let length = header.length as usize;
    let intact = crc32fast::hash(bytes.get(..length)?) == header.payload_sum;
    Some(Record { id: header.id, kind: header.kind.filter(|_| intact)?, payload: bytes.split_to(length) })
}
