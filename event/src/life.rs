//! How long a write's value lasts, and what is left at its key afterwards.

use serde::{Deserialize, Serialize};

use crate::codec::Malformed;
use crate::{Body, Entry, Extent, Outcome, Sibling, Time};

/// What expiry leaves of an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Ending {
    #[default]
    Destroy,
    /// The key stays, with no value.
    Invalidate,
}

impl Ending {
    /// Of a write that has ended so.
    pub fn life(self) -> Life {
        if self == Self::Invalidate { Life::Invalid } else { Life::Ended }
    }
}

/// It travels with the write, so every site ends it at the same moment, with no message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Life {
    Lasting,
    /// Of a write that has a value.
    Until(Time, Ending),
    /// Of one that has none, and is no tombstone.
    Invalid,
    /// Of one that has lost its value to expiry or eviction. It is a tombstone, but deletes no row of a store.
    Ended,
}

/// What readers find at a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// With its length.
    Value(usize),
    Invalid,
    Tombstone,
}

impl<'a> Sibling<'a> {
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        if let Life::Until(deadline, _) = self.life { Some(deadline) } else { None }
    }

    /// Past its deadline it is a write with no value. It keeps its dot, so sites that have got there and sites that
    /// have not do not differ.
    pub fn aged(self, now: Time) -> Self {
        match self.life {
            Life::Until(deadline, ending) if deadline <= now => self.emptied(ending, Extent::Whole),
            _ => self,
        }
    }

    pub fn emptied(self, ending: Ending, extent: Extent) -> Self {
        Self { life: ending.life(), body: Body::Destroyed, stamps: &[], extent, ..self }
    }
}

impl<'a> Entry<'a> {
    /// When the first of its writes expires.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        self.load().map_or_else(|| self.siblings.iter().filter_map(Sibling::deadline).min(), |load| load.deadline)
    }

    /// Of an encoded entry. One that does not decode has none.
    #[inline]
    pub fn deadline_of(encoded: &[u8]) -> Option<Time> {
        if let [] | [0, 1, 0, ..] = encoded { None } else { Entry::decode(encoded).ok()?.deadline() }
    }

    /// The value, unless it rests on a write that is past its deadline. The shard may have yet to record that.
    pub fn value_at(&self, now: Time) -> Option<&'a [u8]> {
        let (body, winner) = self.shown_by(self.outcome);
        let deadline = winner.map_or_else(|| self.deadline(), |at| self.siblings[at].deadline());
        body.value().filter(|_| deadline.is_none_or(|deadline| now < deadline))
    }

    /// As [`value_at`](Self::value_at), of an encoded entry.
    #[inline]
    pub fn live_value_of(encoded: &'a [u8], now: Time) -> Result<Option<&'a [u8]>, Malformed> {
        if let [] | [0, 1, 0, ..] = encoded {
            Self::value_of(encoded)
        } else {
            Ok(Self::decode(encoded)?.value_at(now))
        }
    }

    #[inline]
    pub fn presence(&self) -> Presence {
        self.presence_by(self.outcome)
    }

    #[inline]
    pub fn presence_by<'b>(&self, outcome: Outcome<'b>) -> Presence
    where
        'a: 'b,
    {
        match self.shown_by(outcome) {
            (Body::Value(value), _) => Presence::Value(value.len()),
            (_, Some(winner)) if self.siblings[winner].life == Life::Invalid => Presence::Invalid,
            _ => Presence::Tombstone,
        }
    }

    /// What readers find at a time.
    pub fn presence_at(&self, now: Time) -> Presence {
        let winner = self.shown_by(self.outcome).1.map(|at| self.siblings[at].aged(now));
        match self.value_at(now) {
            Some(value) => Presence::Value(value.len()),
            None if winner.is_some_and(|winner| winner.life == Life::Invalid) => Presence::Invalid,
            None => Presence::Tombstone,
        }
    }

    /// The place of a write whose value this site has given up.
    #[inline]
    pub fn evicted(&self) -> Option<usize> {
        self.siblings.iter().rposition(|write| write.extent == Extent::Evicted)
    }

    #[inline]
    pub fn is_transacted(&self) -> bool {
        self.siblings.iter().any(|write| write.is_transacted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dot, Epoch, codec};

    #[test]
    fn a_value_ends_at_its_deadline_and_its_version_stays_the_same() {
        let (dot, deadline) = (Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(1) }, Time::from_millis(9));
        for (ending, left) in [(Ending::Destroy, Presence::Tombstone), (Ending::Invalidate, Presence::Invalid)] {
            let write = Sibling { life: Life::Until(deadline, ending), ..Sibling::new(dot, Body::Value(b"1")) };
            let [alive, aged] = [write, write.aged(deadline)].map(|write| Entry::new([write].into(), []));
            let encoded = codec::encode(&alive);
            assert_eq!(Entry::live_value_of(&encoded, Time::from_millis(8)), Ok(Some(&b"1"[..])));
            assert_eq!(
                (Entry::live_value_of(&encoded, deadline), Entry::deadline_of(&encoded)),
                (Ok(None), Some(deadline))
            );
            assert_eq!((alive.presence_at(deadline), aged.presence(), aged.deadline()), (left, left, None));
            assert_eq!(alive.fingerprint(), aged.fingerprint());
        }
    }
}
