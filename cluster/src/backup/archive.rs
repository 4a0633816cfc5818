//! A backup's file: a label, and compressed frames. Each frame's checksum goes on from the one before.

use std::collections::BTreeSet;
use std::io::Read;

use serde::{Deserialize, Serialize};
use tidegate_event::{SiteName, Time, codec};

use super::RestoreError;
use crate::network::Step;
use crate::{Catalog, ShardId};

const MAGIC: &[u8; 8] = b"TIDEBACK";
const FORMAT: u32 = 1;
/// The length, the length once decompressed, and the checksum.
const HEADER_BYTES: usize = 12;
/// No LZ4 block grows by more than this when it is decompressed.
const MAX_EXPANSION: usize = 255;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Part {
    Head { site: SiteName, time: Time, catalog: Box<Catalog> },
    Step(ShardId, Step),
    End,
}

#[derive(Clone, Debug)]
pub struct BackupSummary {
    pub site: SiteName,
    pub time: Time,
    pub bytes: u64,
}

fn checksum(before: Option<u32>, lengths: &[u8], block: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(before.unwrap_or(0));
    hasher.update(lengths);
    hasher.update(block);
    hasher.finalize()
}

#[derive(Debug, Default)]
pub(super) struct Writer(Option<u32>);

impl Writer {
    pub(super) fn frame(&mut self, part: &Part) -> Vec<u8> {
        let label = if self.0.is_none() { [&MAGIC[..], &FORMAT.to_le_bytes()].concat() } else { Vec::new() };
        let plain = codec::encode(part);
        let block = lz4_flex::block::compress(&plain);
        let lengths = [block.len(), plain.len()].map(|length| (length as u32).to_le_bytes());
        let sum = *self.0.insert(checksum(self.0, lengths.as_flattened(), &block));
        [&label, lengths.as_flattened(), &sum.to_le_bytes(), &block].concat()
    }
}

pub(super) struct Reader<R> {
    source: R,
    offset: u64,
    sum: Option<u32>,
    unfinished: BTreeSet<ShardId>,
}

impl<R: Read> Reader<R> {
    pub(super) fn open(source: R) -> Result<(Self, BackupSummary, Catalog), RestoreError> {
        let mut reader = Self { source, offset: 0, sum: None, unfinished: BTreeSet::new() };
        match reader
            .take(MAGIC.len() + 4)?
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::first_chunk)
            .map(|bytes| u32::from_le_bytes(*bytes))
        {
            None => return Err(RestoreError::NoBackup),
            Some(FORMAT) => {}
            Some(found) => return Err(RestoreError::Format { found, known: FORMAT }),
        }
        let Part::Head { site, time, catalog } = reader.part()? else { return Err(RestoreError::NoBackup) };
        reader.unfinished = catalog.shards().collect();
        Ok((reader, BackupSummary { site, time, bytes: 0 }, *catalog))
    }

    /// None at an end that has been found to be whole.
    pub(super) fn next(&mut self) -> Result<Option<(ShardId, Step)>, RestoreError> {
        let offset = self.offset;
        match self.part()? {
            Part::Step(shard, step) if self.unfinished.contains(&shard) => {
                self.unfinished.retain(|other| *other != shard || step.final_vote().is_none());
                Ok(Some((shard, step)))
            }
            Part::End if self.unfinished.is_empty() && self.take(1)?.is_empty() => Ok(None),
            _ => Err(RestoreError::Damaged { offset, cause: "a frame is out of place, or bytes follow the last" }),
        }
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    fn part(&mut self) -> Result<Part, RestoreError> {
        let (offset, header) = (self.offset, self.take(HEADER_BYTES)?);
        let damaged = |cause| RestoreError::Damaged { offset, cause };
        let [length, expanded, sum] = header.as_chunks().0 else { return Err(damaged("it is cut short")) };
        let [length, expanded, sum] = [length, expanded, sum].map(|bytes| u32::from_le_bytes(*bytes) as usize);
        let block = self.take(length)?;
        if block.len() < length {
            return Err(damaged("it is cut short"));
        } else if *self.sum.insert(checksum(self.sum, &header[..8], &block)) as usize != sum {
            return Err(damaged("a frame does not match its checksum"));
        }
        let plain = (expanded <= length * MAX_EXPANSION).then(|| lz4_flex::block::decompress(&block, expanded).ok());
        plain.flatten().and_then(|plain| codec::decode(&plain).ok()).ok_or(damaged("a frame cannot be decoded"))
    }

    /// Fewer only at the end.
    fn take(&mut self, count: usize) -> Result<Vec<u8>, RestoreError> {
        let mut bytes = Vec::new();
        self.offset += self.source.by_ref().take(count as u64).read_to_end(&mut bytes)? as u64;
        Ok(bytes)
    }
}

pub fn is_backup(mut source: impl Read) -> bool {
    let mut start = [0; MAGIC.len()];
    source.read_exact(&mut start).is_ok() && start == *MAGIC
}

/// Whether the `new` backup may take the place of the `old` one. Only their heads are read.
pub fn check_replacement(old: impl Read, new: impl Read) -> Result<(), RestoreError> {
    let (_, BackupSummary { site: old_site, .. }, old) = Reader::open(old)?;
    let (_, BackupSummary { site, .. }, new) = Reader::open(new)?;
    let difference = if old_site != site {
        format!("it is a backup of site {old_site}, not {site}")
    } else if old.lineage() != new.lineage() {
        format!("it is a backup of another site named {site}, or of this one before it began anew with no data")
    } else if new.is_isolated(&site) && old.founding() != new.founding() {
        format!("this is a restored copy of site {site} that has not been connected, and may be a drill")
    } else {
        return Ok(());
    };
    Err(RestoreError::OtherOrigin(difference))
}

/// Reads a backup to its end.
pub fn verify_backup(source: impl Read) -> Result<BackupSummary, RestoreError> {
    let (mut reader, summary, _) = Reader::open(source)?;
    while reader.next()?.is_some() {}
    Ok(BackupSummary { bytes: reader.offset, ..summary })
}
