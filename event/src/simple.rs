//! The form that nearly every entry has, coded by hand. It is far smaller than an [`Entry`], and quicker to move.

use crate::{Body, Dot, Entry, Epoch, Outcome, Sibling, Siblings, Time, Vector, codec};

/// The outcome, the count of siblings, and the sibling's life and `is_transacted`.
const HEAD: [u8; 4] = [0, 1, 0, 0];
const VALUE: [u8; 1] = [1];
/// The sibling's stamps and extent, and the count of writes replaced.
const TAIL: [u8; 3] = [0; 3];

/// An entry that is one whole, lasting value, and names no other write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Simple<'a> {
    pub dot: Dot<'a>,
    pub value: &'a [u8],
}

impl<'a> Simple<'a> {
    /// None if the entry has any other form.
    #[inline(always)]
    pub fn decode(entry: &'a [u8]) -> Option<Self> {
        let (time, site, epoch, value) = Self::parts(entry)?;
        Some(Self { dot: Dot { time, site: str::from_utf8(site).ok()?, epoch }, value })
    }

    #[inline(always)]
    pub(crate) fn parts(entry: &'a [u8]) -> Option<(Time, &'a [u8], Epoch, &'a [u8])> {
        let (time, mut rest) = entry.strip_prefix(&HEAD)?.strip_suffix(&TAIL)?.split_first_chunk()?;
        let site = codec::take_bytes(&mut rest).ok()?;
        let (epoch, rest) = rest.split_first_chunk()?;
        let mut rest = rest.strip_prefix(&VALUE)?;
        let value = codec::take_bytes(&mut rest).ok().filter(|_| rest.is_empty())?;
        Some((Time::from_bits(u64::from_le_bytes(*time)), site, Epoch(u64::from_le_bytes(*epoch)), value))
    }

    #[inline]
    pub fn append(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&HEAD);
        out.extend_from_slice(&self.dot.time.bits().to_le_bytes());
        codec::append_bytes(out, self.dot.site.as_bytes());
        out.extend_from_slice(&self.dot.epoch.0.to_le_bytes());
        out.extend_from_slice(&VALUE);
        codec::append_bytes(out, self.value);
        out.extend_from_slice(&TAIL);
    }
}

impl<'a> From<Simple<'a>> for Entry<'a> {
    #[inline(always)]
    fn from(Simple { dot, value }: Simple<'a>) -> Self {
        let siblings = Siblings::from_buf([Sibling::new(dot, Body::Value(value))]);
        Self { outcome: Outcome::Plain, siblings, replaced: Vector::default() }
    }
}
