//! The keys that a source has dead letters for, so that a later tombstone can remove those letters.
//!
//! Destroying a key that the region lacks leaves no trace. A replay could not know of it, and would revive the key.

use std::collections::HashMap;

use tidegate_cluster::{Arrival, ShardError, Source};
use tidegate_queue::Letter;

use super::letter::place_of;

/// By key.
#[derive(Default)]
pub(super) struct LetteredKeys(HashMap<String, Vec<Filed>>);

/// A letter's id, and where its record is in the topic.
struct Filed {
    id: String,
    partition: i32,
    offset: i64,
}

impl LetteredKeys {
    pub(super) async fn load(source: &Source) -> Result<Self, ShardError> {
        let mut keys = Self::default();
        let mut letters = source.shards().letters(&source.name)?;
        while let Some(page) = letters.next_page().await? {
            keys.note(&page);
        }
        Ok(keys)
    }

    pub(super) fn note(&mut self, letters: &[Letter]) {
        for letter in letters {
            if let Some((key, (partition, offset))) = letter.text("key").zip(place_of(letter)) {
                self.0.entry(key.into_owned()).or_default().push(Filed { id: letter.id.clone(), partition, offset });
            }
        }
    }

    /// The ids of the letters that a tombstone among these records follows in its partition. They are forgotten here.
    pub(super) fn take_destroyed(&mut self, arrivals: &[Arrival]) -> Vec<String> {
        let mut ids = Vec::new();
        for tombstone in arrivals.iter().filter(|arrival| arrival.value.is_none()) {
            let Some(letters) = self.0.get_mut(&tombstone.key) else { continue };
            let precedes =
                |letter: &mut Filed| letter.partition == tombstone.partition && letter.offset < tombstone.offset;
            ids.extend(letters.extract_if(.., precedes).map(|letter| letter.id));
            if letters.is_empty() {
                self.0.remove(&tombstone.key);
            }
        }
        ids
    }
}
