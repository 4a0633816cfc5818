//! The value that a change replaces. The log holds only the part of it that the new value does not repeat.

use std::borrow::Cow;

use crate::Entry;
use crate::codec::{self, Malformed};
use crate::overlap::{shared_head, shared_tail};

/// Sharing less would not pay for putting the value together again.
const LEAST_SHARED: usize = 24;

const ABSENT: u8 = 0;
const WHOLE: u8 = 1;
const SHARED: u8 = 2;

/// A value in three parts. The head and the tail are slices of the change's encoded entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Old<'a> {
    head: &'a [u8],
    middle: &'a [u8],
    tail: &'a [u8],
}

impl<'a> Old<'a> {
    #[inline]
    pub(crate) fn beside(entry: &'a [u8], old: &'a [u8]) -> Self {
        let new = Entry::value_of(entry).ok().flatten().unwrap_or_default();
        let (head, rest) = new.split_at(shared_head(new, old));
        let tail = &rest[rest.len() - shared_tail(rest, &old[head.len()..])..];
        match head.len() + tail.len() {
            ..LEAST_SHARED => Self::whole(old),
            _ => Self { head, middle: &old[head.len()..old.len() - tail.len()], tail },
        }
    }

    #[inline]
    fn whole(middle: &'a [u8]) -> Self {
        Self { head: &[], middle, tail: &[] }
    }

    #[inline]
    fn is_whole(&self) -> bool {
        self.head.is_empty() && self.tail.is_empty()
    }

    #[inline]
    pub(crate) fn value(self) -> Cow<'a, [u8]> {
        if self.is_whole() { self.middle.into() } else { [self.head, self.middle, self.tail].concat().into() }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.middle.len()
    }

    #[inline]
    pub(crate) fn shared_bytes(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    #[inline(always)]
    pub(crate) fn take(entry: &'a [u8], bytes: &mut &'a [u8]) -> Result<Option<Self>, Malformed> {
        match bytes.split_off_first() {
            Some(&ABSENT) => Ok(None),
            Some(&WHOLE) => Ok(Some(Self::whole(codec::take_bytes(bytes)?))),
            Some(&SHARED) => {
                let (head, tail) = (take_part(entry, bytes)?, take_part(entry, bytes)?);
                Ok(Some(Self { head, middle: codec::take_bytes(bytes)?, tail }))
            }
            _ => Err(codec::malformed("an old value is of no known form")),
        }
    }

    #[inline]
    pub(crate) fn append(old: Option<&Self>, entry: &[u8], out: &mut Vec<u8>) {
        let Some(old) = old else { return out.push(ABSENT) };
        if old.is_whole() {
            out.push(WHOLE);
        } else {
            out.push(SHARED);
            for part in [old.head, old.tail] {
                let start = part.first().map_or(Some(0), |first| entry.element_offset(first));
                codec::append_number(out, start.expect("a change keeps the entry that it was made with"));
                codec::append_number(out, part.len());
            }
        }
        codec::append_bytes(out, old.middle);
    }
}

#[inline(always)]
fn take_part<'a>(entry: &'a [u8], bytes: &mut &[u8]) -> Result<&'a [u8], Malformed> {
    let (start, length) = (codec::take_number(bytes)? as usize, codec::take_number(bytes)? as usize);
    let part = entry.get(start..).and_then(|rest| rest.get(..length));
    part.ok_or_else(|| codec::malformed("an old value reaches beyond its entry"))
}
