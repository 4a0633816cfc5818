//! A version as its difference from the value before it.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::codec::{self, Malformed};
use crate::json::{self, MAX_VALUE_BYTES};
use crate::overlap::{shared_head, shared_tail};
use crate::{Body, Entry, Outcome};

/// Below this, what names the base eats the gain.
const SMALLEST_VALUE: usize = 256;
/// The base is indexed in blocks of this size, and nothing shorter is copied from its middle.
const BLOCK: usize = 16;

/// An entry of one write, whose value is made from another.
#[derive(Debug, Serialize, Deserialize)]
pub struct Delta<'a> {
    /// A hash of the other value. Unlike a dot, it also tells a projection or a resolver's result from the write.
    base: [u8; 16],
    /// With a stand-in for its value.
    #[serde(borrow)]
    pub entry: Entry<'a>,
    /// Encoded [`Step`]s.
    #[serde(serialize_with = "codec::as_bytes")]
    steps: &'a [u8],
}

/// Some new bytes, and then some of the base's.
#[derive(Serialize, Deserialize)]
struct Step<'a> {
    #[serde(serialize_with = "codec::as_bytes")]
    new: &'a [u8],
    from: u32,
    length: u32,
}

impl<'a> Delta<'a> {
    /// Whether an encoded entry could gain from being one.
    #[inline]
    pub fn suits(entry: &[u8]) -> bool {
        entry.len() >= SMALLEST_VALUE && Entry::is_plain(entry)
    }

    /// The encoding of an encoded entry as a delta, if that is a third of its size or less.
    #[inline]
    pub fn between(base: &[u8], entry: &[u8]) -> Option<Vec<u8>> {
        if base.len() < SMALLEST_VALUE || !Self::suits(entry) {
            return None;
        }
        let mut entry = Entry::decode(entry).ok()?;
        let steps = steps(base, entry.value()?)?;
        entry.siblings[0].body = Body::Value(b"0");
        Some(codec::encode(&Delta { base: xxh3_128(base).to_le_bytes(), entry: entry.reborrow(), steps: &steps }))
    }

    /// Reads one from another site, and checks all but its value.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let delta: Self = codec::decode(bytes)?;
        let is_sound =
            delta.entry.outcome == Outcome::Plain && delta.entry.siblings.len() == 1 && delta.entry.check().is_ok();
        if is_sound { Ok(delta) } else { Err(Malformed("a delta's entry is not one write".into())) }
    }

    /// The value, if this is its base and the result is within the limits of a write.
    pub fn apply(&self, base: &[u8]) -> Option<Vec<u8>> {
        let (mut rest, mut value) = ((xxh3_128(base).to_le_bytes() == self.base).then_some(self.steps)?, Vec::new());
        while !rest.is_empty() && value.len() <= MAX_VALUE_BYTES {
            let Step { new, from, length } = codec::take(&mut rest).ok()?;
            value.extend_from_slice(new);
            value.extend_from_slice(base.get(from as usize..)?.get(..length as usize)?);
        }
        json::compact(&value).is_ok_and(|compact| compact.len() == value.len()).then_some(value)
    }
}

fn steps(base: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    let (mut out, budget) = (Vec::new(), value.len() / 3);
    let mut step = |new: &[u8], from: usize, length: usize| {
        codec::append(&mut out, &Step { new, from: from as u32, length: length as u32 });
        out.len()
    };
    let head = shared_head(base, value);
    let tail = shared_tail(&base[head..], &value[head..]);
    let (middle, mut spent) = (&value[..value.len() - tail], step(&[], 0, head));
    let (mut done, mut at, mut index) = (head, head, None);
    while let Some(block) = middle.get(at..at + BLOCK) {
        if spent + (at - done) > budget + BLOCK * BLOCK {
            return None;
        }
        let from = index.get_or_insert_with(|| Index::of(base)).find(block);
        if base.get(from..from + BLOCK) != Some(block) {
            // Where nothing matches it speeds up, by a stride that still comes to meet the start of a block.
            at += if at - done < 4 * BLOCK { 1 } else { BLOCK + 1 };
            continue;
        }
        let before = shared_tail(&base[..from], &middle[done..at]);
        let after = shared_head(&base[from..], &middle[at..]);
        spent = step(&middle[done..at - before], from - before, before + after);
        (done, at) = (at + after, at + after);
    }
    (step(&middle[done..], base.len() - tail, tail) <= budget).then_some(out)
}

/// Where in the base each block may be.
struct Index(Vec<u32>);

impl Index {
    fn of(base: &[u8]) -> Self {
        let mut index = Self(vec![0; (2 * base.len() / BLOCK).next_power_of_two()]);
        for (number, block) in base.chunks_exact(BLOCK).enumerate().rev() {
            let slot = index.slot(block);
            index.0[slot] = (number * BLOCK) as u32;
        }
        index
    }

    fn find(&self, block: &[u8]) -> usize {
        self.0[self.slot(block)] as usize
    }

    fn slot(&self, block: &[u8]) -> usize {
        xxh3_64(block) as usize & (self.0.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dot, Epoch, Sibling, Time};

    fn delta(base: &str, value: &str) -> Option<Vec<u8>> {
        let write =
            Sibling::new(Dot { time: Time::from_millis(1), site: "a", epoch: Epoch(1) }, Body::Value(value.as_bytes()));
        Delta::between(base.as_bytes(), &codec::encode(&Entry::new([write].into(), [])))
    }

    fn noise(dice: &mut fastrand::Rng, length: usize) -> String {
        std::iter::repeat_with(|| dice.alphanumeric()).take(length).collect()
    }

    #[test]
    fn scattered_edits_make_a_small_delta_that_fits_only_its_base() {
        for seed in 0..300 {
            let mut dice = fastrand::Rng::with_seed(seed);
            let base = format!("\"{}\"", noise(&mut dice, 10_000));
            let mut value = base.clone();
            for _ in 0..dice.usize(..6) {
                let (at, cut, added) = (dice.usize(1..value.len() - 300), dice.usize(..200), dice.usize(..100));
                value.replace_range(at..at + cut, &noise(&mut dice, added));
            }
            let encoded = delta(&base, &value).unwrap();
            assert!(encoded.len() < 1500, "seed {seed}: {}", encoded.len());
            let delta = Delta::decode(&encoded).unwrap();
            assert_eq!(delta.apply(base.as_bytes()), Some(value.into_bytes()), "seed {seed}");
            assert_eq!(delta.apply(base.replacen('"', "\"x", 1).as_bytes()), None);
        }
    }

    #[test]
    fn a_small_value_and_a_wholly_new_one_go_whole() {
        let mut dice = fastrand::Rng::with_seed(1);
        assert_eq!(delta("[1,2,3]", "[1,2,4]"), None);
        assert_eq!(delta(&noise(&mut dice, 5000), &noise(&mut dice, 5000)), None);
    }

    #[test]
    fn a_result_that_is_not_json_is_refused() {
        let base = format!("\"{}\"", "a".repeat(1000));
        let encoded = delta(&base, &base[1..]).unwrap();
        assert_eq!(Delta::decode(&encoded).unwrap().apply(base.as_bytes()), None);
    }
}
