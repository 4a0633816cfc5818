//! An event's `id` on a stream: a position in every shard, and a proof of which history they belong to.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, codec};
use tidegate_queue::Position;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StreamId {
    /// The exclusive or of the epochs of the records at the positions. Epochs are random, so a wiped or
    /// restored site, or another one, that has records at the same positions does not have this.
    pub(super) history: Epoch,
    pub(super) positions: Vec<Position>,
}

impl StreamId {
    /// The id of no position at all. A stream that is cut during a snapshot resumes from it, with a reset.
    pub(super) const UNFINISHED: &str = "AAAAAAAAAAAA";

    pub(crate) fn parse(text: &str) -> Option<Self> {
        codec::decode(&URL_SAFE_NO_PAD.decode(text).ok()?).ok()
    }

    /// Replaces `text` with this id. `scratch` only saves an allocation.
    pub(super) fn spell(&self, scratch: &mut Vec<u8>, text: &mut String) {
        scratch.clear();
        text.clear();
        codec::append(scratch, self);
        URL_SAFE_NO_PAD.encode_string(scratch, text);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_short_and_reads_back() {
        let id =
            StreamId { history: Epoch(u64::MAX), positions: vec![Position { index: 1_000_000, within: Some(99) }; 4] };
        let mut text = String::new();
        id.spell(&mut Vec::new(), &mut text);
        assert!(text.len() < 40, "{text}");
        assert_eq!(StreamId::parse(&text), Some(id));
        assert_eq!(StreamId::parse(&text[..text.len() - 4]), None);
        assert_eq!(StreamId::parse(StreamId::UNFINISHED), Some(StreamId::default()));
    }
}
