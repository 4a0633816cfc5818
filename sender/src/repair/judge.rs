//! Whether the remote site lacks anything of one key, and what to send it if so.

use tidegate_cluster::{Shards, Stored};
use tidegate_conflict::Past;
use tidegate_event::codec::Malformed;
use tidegate_event::{Body, Dot, Entry, Extent, Marks, Presence, RegionName, Sibling, SiteName};
use tidegate_wire::{Atlas, Manner};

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
    /// As of the survey, so no later than any entry that is read; but its evicted marks are no earlier than any.
    pub(super) ours: Past,
    pub(super) theirs: Past,
    pub(super) trusts_queue: bool,
    /// If the link is filtered. This site's entries then come as they may be lent.
    pub(super) loan: Option<Loan>,
}

/// How far a filtered link may go in taking entries back.
pub(super) struct Loan {
    borrower: SiteName,
    /// Whether nothing else feeds the region there, so that what the filter no longer lets through must go.
    is_sole_feeder: bool,
    /// Whether the remote site also feeds no third one, so that it needs no record of what has gone.
    is_last_stop: bool,
}

impl Loan {
    pub(super) fn new(shards: &Shards, atlas: &Atlas, borrower: &SiteName, region: &RegionName) -> Self {
        let (here, notice) = (shards.site(), |site| atlas.0.get(site).and_then(|notice| notice.regions.get(region)));
        let is_sole_feeder =
            shards.catalog().senders_to(borrower, region).count() == 1 && atlas.is_sole_feeder(here, borrower, region);
        let is_last_stop =
            is_sole_feeder && notice(borrower).is_some_and(|theirs| theirs.receivers().all(|site| site == here));
        Self { borrower: borrower.clone(), is_sole_feeder, is_last_stop }
    }
}

/// What to send for a key.
pub(super) struct Remedy<'a> {
    /// None if it only tidies up.
    pub(super) lack: Option<Lack>,
    pub(super) manner: Manner,
    pub(super) entry: Entry<'a>,
}

impl Judge {
    /// The entry to send also names the remote site's writes that this site has seen and no longer holds, so that
    /// it removes those whose tombstones are gone.
    pub(super) fn rule<'a>(
        &self,
        stored: Option<&'a Stored>,
        theirs: Option<&'a [u8]>,
    ) -> Result<Option<Remedy<'a>>, Malformed> {
        if stored.is_some_and(|stored| stored.entry.is_empty()) {
            return Ok(None);
        }
        let [ours, theirs] = [stored.map(|stored| &stored.entry[..]), theirs]
            .map(|entry| entry.map_or(Ok(Entry::without([])), Entry::decode));
        let (all, theirs) = (ours?, theirs?);
        let Some(ours) = (if self.loan.is_some() { Some(all.clone()) } else { all.clone().into_shareable() }) else {
            return Ok(None);
        };
        let held = || theirs.siblings.iter().map(|write| write.dot);
        let is_forgotten =
            |dot: &Dot<'_>| !all.covers(*dot) && self.ours.is_over(*dot) && !self.ours.cleared.covers(*dot);
        let loan_of_nothing = self.loan.as_ref().filter(|_| ours.value().is_none());
        if let Some(loan) = loan_of_nothing {
            if theirs.value().is_none() {
                return Ok(self.release(loan, &ours, theirs));
            } else if !held().any(|dot| ours.covers(dot) || is_forgotten(&dot)) {
                return Ok(None);
            }
        }
        // A tombstone that this site has dropped and the other still has is no difference, until the key is written anew.
        let is_dropped = |write: &Sibling<'_>| {
            ours.siblings.is_empty()
                && theirs.presence() != Presence::Invalid
                && (write.body == Body::Destroyed || self.ours.is_inert(&theirs))
        };
        let is_news = |dot| !theirs.covers(dot) && !self.theirs.has_seen(dot);
        let is_behind = ours.siblings.iter().any(|write| is_news(write.dot) || theirs.has_less_of(write))
            || held().any(|dot| ours.covers(dot) && !ours.holds(dot));
        // The queue withdraws only what has passed its present filter.
        let is_queued = self.trusts_queue && loan_of_nothing.is_none() && stored.is_some_and(|stored| stored.is_later);
        let differs = theirs.siblings.iter().any(|write| is_forgotten(&write.dot) && !is_dropped(write))
            || (is_behind && !is_queued);
        let has_too_much = self.loan.as_ref().filter(|loan| loan.is_sole_feeder).is_some_and(|loan| {
            ours.siblings.iter().filter(|write| write.dot.site != loan.borrower.as_str()).any(|write| {
                theirs
                    .sibling(write.dot)
                    .is_some_and(|held| held.extent != write.extent && held.extent != Extent::Evicted)
                    && !theirs.has_less_of(write)
            })
        });
        let lack = Some(match (ours.value(), theirs.value()) {
            (None, _) => Lack::Destroy,
            (_, None) => Lack::Entry,
            _ => Lack::Update,
        });
        let entry = || Entry::new(ours.siblings.clone(), ours.dots().chain(held().filter(is_forgotten)));
        let manner = if has_too_much { Manner::Recast } else { Manner::Merge };
        Ok((differs || has_too_much).then(|| Remedy { lack, manner, entry: entry() }))
    }

    /// Adds the writes that the remote site lacks and can no longer get from this one.
    pub(super) fn note_gaps(
        &self,
        stored: Option<&Stored>,
        theirs: Option<&[u8]>,
        gaps: &mut Marks,
    ) -> Result<(), Malformed> {
        let Some(ours) =
            stored.filter(|stored| !stored.entry.is_empty()).map(|stored| Entry::decode(&stored.entry)).transpose()?
        else {
            return Ok(());
        };
        for Sibling { dot, .. } in ours.siblings.iter().filter(|write| write.extent == Extent::Evicted) {
            let is_held = theirs.map(Entry::decode).transpose()?.is_some_and(|theirs| theirs.covers(*dot));
            if !is_held && !self.theirs.has_seen(*dot) && self.ours.learned.covers(*dot) {
                gaps.raise(*dot);
            }
        }
        Ok(())
    }

    /// A filtered link passes on no marks, so the remote site cannot tell by itself when a withdrawal or a tombstone
    /// has done its work.
    fn release<'a>(&self, loan: &Loan, ours: &Entry<'_>, theirs: Entry<'a>) -> Option<Remedy<'a>> {
        let is_spent = |write: &Sibling<'_>| match write.is_whole() {
            true => {
                ours.siblings.is_empty() && self.ours.has_seen(write.dot) && write.dot.site != loan.borrower.as_str()
            }
            false => !self.theirs.has_seen(write.dot),
        };
        let may_go = loan.is_last_stop && theirs.dots().next().is_some() && theirs.siblings.iter().all(is_spent);
        // An outline has no values to show, and must not claim any.
        let is_bare = theirs.siblings.iter().all(|write| write.body == Body::Destroyed);
        (may_go && is_bare).then_some(Remedy { lack: None, manner: Manner::Release, entry: theirs })
    }
}
