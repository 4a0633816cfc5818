//! What a drain or a flush has left undelivered.

use serde::Deserialize;

use crate::{Error, Queue};

/// A member's answer once a queue has passed all that was written.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct Drained {
    dead_letters: u64,
    dead_letters_overflowed: u64,
}

impl Drained {
    /// An error unless the queue's consumer has taken all of it.
    pub(crate) fn check(self, queue: &Queue) -> Result<(), Error> {
        let Self { dead_letters, dead_letters_overflowed: overflowed } = self;
        if dead_letters + overflowed == 0 {
            return Ok(());
        }
        Err(Error::Undelivered { queue: queue.clone(), dead_letters, overflowed })
    }
}

/// The text of [`Error::Undelivered`].
pub(crate) fn describe(queue: &Queue, dead_letters: u64, overflowed: u64) -> String {
    let kind = queue.kind();
    let name = queue.name();
    let mut text = format!("the {kind} {name} has not delivered everything");
    if dead_letters > 0 {
        let plural = if dead_letters == 1 { "" } else { "s" };
        text += &format!(": it has {dead_letters} dead letter{plural}; see `tidegate dead-letters list {kind}/{name}`");
    }
    if overflowed > 0 {
        text += &format!(
            "; it had no room to keep {overflowed} of the rejected changes, and the other site may lack them until \
             `tidegate sender sync {name}`"
        );
    }
    text
}
