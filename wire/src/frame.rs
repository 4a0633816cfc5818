//! One message as bytes: a header, the message, and its bulk in LZ4.

use bytes::{Buf, Bytes, BytesMut};
use tidegate_event::Buffer;
use tidegate_event::codec::{self, Malformed};

use crate::{Message, WireError};

/// The length of what follows, the length of the bulk once decompressed, and a checksum.
const HEADER_BYTES: usize = 12;

/// No LZ4 block grows by more than this when it is decompressed.
const MAX_EXPANSION: usize = 255;

/// Gives how long the frame would be without compression.
pub(crate) fn append(out: &mut Vec<u8>, mut message: Message) -> usize {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER_BYTES]);
    codec::append(out, &message);
    let (head, mut expanded) = (out.len() - start, 0);
    if let Some(runs) = message.bulk() {
        let mut block = Buffer::with_length(lz4_flex::block::get_maximum_output_size(runs.len()));
        let length = lz4_flex::block::compress_into(runs, &mut block).expect("there is room for the longest result");
        out.extend_from_slice(&block[..length]);
        expanded = runs.len();
    }
    let lengths = [out.len() - start - HEADER_BYTES, expanded].map(|length| (length as u32).to_le_bytes());
    let sum = checksum(lengths.as_flattened(), &out[start + HEADER_BYTES..]);
    out[start..][..HEADER_BYTES].copy_from_slice([lengths[0], lengths[1], sum.to_le_bytes()].as_flattened());
    head + expanded
}

/// Takes the first frame off `input`, if all of it is there. Neither of its lengths may pass `limit`.
pub(crate) fn take(input: &mut BytesMut, limit: usize) -> Result<Option<Message>, WireError> {
    let Some(mut header) = input.get(..HEADER_BYTES) else { return Ok(None) };
    let (length, expanded, sum) = (header.get_u32_le() as usize, header.get_u32_le() as usize, header.get_u32_le());
    if length.max(expanded) > limit {
        return Err(WireError::TooLarge { size: length.max(expanded), limit });
    }
    let Some(mut body) = input.get(HEADER_BYTES..HEADER_BYTES + length) else { return Ok(None) };
    if checksum(&input[..8], body) != sum {
        return Err(WireError::Checksum);
    }
    let mut message: Message = codec::take(&mut body)?;
    if let Some(runs) = message.bulk() {
        *runs = decompress(body, expanded)?;
    }
    input.advance(HEADER_BYTES + length);
    Ok(Some(message))
}

fn decompress(block: &[u8], expanded: usize) -> Result<Bytes, Malformed> {
    let plausible = expanded <= block.len().saturating_mul(MAX_EXPANSION);
    let mut runs = plausible.then(|| Buffer::with_length(expanded));
    runs.take_if(|runs| lz4_flex::block::decompress_into(block, runs).ok() != Some(expanded));
    runs.map(Bytes::from).ok_or_else(|| Malformed("a batch does not decompress to its stated length".into()))
}

fn checksum(lengths: &[u8], body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(lengths);
    hasher.update(body);
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Sequence;

    fn frame(message: &Message) -> Vec<u8> {
        let mut out = Vec::new();
        append(&mut out, message.clone());
        out
    }

    #[test]
    fn a_batch_is_compressed_and_comes_back_whole() {
        let batch = Message::Batch(Sequence(7), Default::default(), "abcdefgh".repeat(1000).into());
        let bytes = frame(&batch);
        assert!(bytes.len() < 200);
        assert_eq!(take(&mut bytes[..].into(), 1 << 20), Ok(Some(batch)));
    }

    #[test]
    fn no_flipped_bit_yields_a_message() {
        let bytes = frame(&Message::Batch(Sequence(7), Default::default(), "some runs".into()));
        for bit in 0..bytes.len() * 8 {
            let mut damaged = BytesMut::from(&bytes[..]);
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(!matches!(take(&mut damaged, 1 << 20), Ok(Some(_))), "bit {bit}");
        }
    }

    #[test]
    fn a_frame_that_would_expand_past_the_limit_is_refused_from_its_header() {
        let bytes = frame(&Message::Batch(Sequence(1), Default::default(), vec![0; 100_000].into()));
        let refused = take(&mut bytes[..HEADER_BYTES].into(), 4096);
        assert_eq!(refused, Err(WireError::TooLarge { size: 100_000, limit: 4096 }));
    }
}
