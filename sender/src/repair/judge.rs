//! Whether the remote site lacks anything of one key, and what to send it if so.

use tidegate_cluster::Stored;
use tidegate_conflict::Past;
use tidegate_event::codec::Malformed;
use tidegate_event::{Body, Dot, Entry, Sibling};

/// What the remote site lacks of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// It shows no value.
    Entry,
    /// It shows an older one, or has not heard of a concurrent one.
    Update,
    Destroy,
    /// Of the whole region.
    Clear,
}

impl Lack {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Entry => "entry",
            Self::Update => "update",
            Self::Destroy => "destroy",
            Self::Clear => "clear",
        }
    }
}

pub(super) struct Judge {
    /// As of the survey, so no later than any entry that is read.
    pub(super) ours: Past,
    pub(super) theirs: Past,
    pub(super) trusts_queue: bool,
}

impl Judge {
    /// The entry to send also names the remote site's writes that this site has seen and no longer holds, so that
    /// it removes those whose tombstones are gone.
    pub(super) fn rule<'a>(
        &self,
        stored: Option<&'a Stored>,
        theirs: Option<&'a [u8]>,
    ) -> Result<Option<(Lack, Entry<'a>)>, Malformed> {
        let [ours, theirs] = [stored.map(|stored| &stored.entry[..]), theirs]
            .map(|entry| entry.map_or(Ok(Entry::without([])), Entry::decode));
        let (ours, theirs) = (ours?, theirs?);
        let held = || theirs.siblings.iter().map(|write| write.dot);
        let is_forgotten =
            |dot: &Dot<'_>| !ours.covers(*dot) && self.ours.has_seen(*dot) && !self.ours.cleared.covers(*dot);
        // A tombstone that this site has dropped and the other still has is no difference, until the key is written anew.
        let is_dropped = |write: &Sibling<'_>| {
            ours.siblings.is_empty() && (write.body == Body::Destroyed || self.ours.is_inert(&theirs))
        };
        let is_news = |dot| !theirs.covers(dot) && !self.theirs.has_seen(dot);
        let is_behind = ours.siblings.iter().any(|write| is_news(write.dot))
            || held().any(|dot| ours.covers(dot) && !ours.holds(dot));
        let differs = theirs.siblings.iter().any(|write| is_forgotten(&write.dot) && !is_dropped(write))
            || (is_behind && !(self.trusts_queue && stored.is_some_and(|stored| stored.is_later)));
        let lack = match (ours.value(), theirs.value()) {
            (None, _) => Lack::Destroy,
            (_, None) => Lack::Entry,
            _ => Lack::Update,
        };
        Ok(differs.then(|| (lack, Entry::new(ours.siblings.clone(), ours.dots().chain(held().filter(is_forgotten))))))
    }
}
