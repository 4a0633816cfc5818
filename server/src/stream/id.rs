//! An event's `id` on a stream: a position in every shard, and a proof of which history they belong to.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tidegate_event::{Epoch, codec};
use tidegate_queue::Position;

/// Where a reader is in each of its shards.
#[derive(Clone, Debug, Default)]
pub(super) struct Place {
    pub(super) positions: Vec<Position>,
    /// Of the records at the positions. Zero where that is not known.
    pub(super) epochs: Vec<Epoch>,
}

/// Which subscription an id is of, by the version of the catalog that added it, and its turn. Zero for other streams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub(super) added: u64,
    pub(super) turn: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub(crate) struct StreamId {
    pub(super) history: Epoch,
    pub(super) positions: Vec<Position>,
    pub(super) stamp: Stamp,
}

impl Place {
    /// Epochs are random, so a wiped or restored site, or another one, that has records at the same positions does
    /// not have this.
    pub(super) fn history(&self) -> Epoch {
        Epoch(self.epochs.iter().fold(0, |history, epoch| history ^ epoch.0))
    }

    pub(super) fn set(&mut self, lane: usize, position: Position, epoch: Epoch) {
        (self.positions[lane], self.epochs[lane]) = (position, epoch);
    }

    /// Replaces `text` with its id. `scratch` only saves an allocation.
    pub(super) fn spell(&self, stamp: Stamp, scratch: &mut Vec<u8>, text: &mut String) {
        scratch.clear();
        text.clear();
        codec::append(scratch, &(self.history(), &self.positions, stamp));
        URL_SAFE_NO_PAD.encode_string(scratch, text);
    }
}

impl StreamId {
    /// The id of no position at all. A stream that is cut during a snapshot resumes from it, with a reset.
    pub(super) const UNFINISHED: &str = "AAAAAAAAAAAAAAA";

    pub(crate) fn parse(text: &str) -> Option<Self> {
        codec::decode(&URL_SAFE_NO_PAD.decode(text).ok()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_reads_back_and_the_unfinished_one_has_no_position() {
        let positions = vec![Position::after(7), Position { index: 9, within: Some(2) }];
        let (place, stamp, mut text) = (
            Place { positions: positions.clone(), epochs: vec![Epoch(1), Epoch(4)] },
            Stamp { added: 3, turn: 5 },
            String::new(),
        );
        place.spell(stamp, &mut Vec::new(), &mut text);
        assert_eq!(StreamId::parse(&text), Some(StreamId { history: Epoch(5), positions, stamp }));
        assert_eq!(
            (StreamId::parse(StreamId::UNFINISHED), StreamId::parse("no id")),
            (Some(StreamId::default()), None)
        );
    }
}
