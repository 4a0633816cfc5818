//! The fixed header that precedes each record in a segment.

use bytes::{Buf, BufMut};

use super::{Kind, Record, RecordId};

pub(super) const HEADER_BYTES: usize = 49;

/// Random for each segment, and the start of each of its frames. A value cannot imitate it, so frames
/// can be found again after a damaged one.
pub(super) type Salt = [u8; 8];

const KINDS: [Option<Kind>; 4] = [None, Some(Kind::Blank), Some(Kind::Data), Some(Kind::Membership)];

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) id: RecordId,
    /// None for a mark: a frame with no record, which only tells how much of the segment is synced.
    pub(super) kind: Option<Kind>,
    /// How much of the segment was durable when this was written. A fault before that is damage, not a torn tail.
    pub(super) synced: u32,
    pub(super) length: u32,
    pub(super) payload_sum: u32,
}

impl Header {
    pub(super) fn of(record: &Record, synced: u32) -> Self {
        let (length, payload_sum) = (record.payload.len() as u32, crc32fast::hash(&record.payload));
        Self { id: record.id, kind: Some(record.kind), synced, length, payload_sum }
    }

    pub(super) fn mark(next_index: u64, synced: u32) -> Self {
        Self {
            id: RecordId { index: next_index, ..RecordId::default() },
            kind: None,
            synced,
            length: 0,
            payload_sum: 0,
        }
    }

    pub(super) fn encode(&self, salt: Salt) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let (fields, sum) = bytes.split_at_mut(HEADER_BYTES - 4);
        let mut out = &mut *fields;
        out.put_slice(&salt);
        [self.id.index, self.id.term, self.id.leader].into_iter().for_each(|field| out.put_u64_le(field));
        out.put_u8((0..).zip(KINDS).find(|(_, kind)| *kind == self.kind).map_or(0, |(number, _)| number));
        [self.synced, self.length, self.payload_sum].into_iter().for_each(|field| out.put_u32_le(field));
        sum.copy_from_slice(&crc32fast::hash(fields).to_le_bytes());
        bytes
    }

    /// The header at the start of `bytes`, if there is an intact one.
    pub(super) fn decode(bytes: &[u8], salt: Salt) -> Option<Self> {
        let (fields, sum) = bytes.get(..HEADER_BYTES)?.split_last_chunk()?;
        let mut rest = fields.strip_prefix(&salt).filter(|_| crc32fast::hash(fields).to_le_bytes() == *sum)?;
        Some(Self {
            id: RecordId { index: rest.get_u64_le(), term: rest.get_u64_le(), leader: rest.get_u64_le() },
            kind: *KINDS.get(usize::from(rest.get_u8()))?,
            synced: rest.get_u32_le(),
            length: rest.get_u32_le(),
            payload_sum: rest.get_u32_le(),
        })
    }
}
