//! Runs: consecutive items that share a region, an origin and a writer.
//!
//! Requests, log records and link batches are all lists of runs. A reader can pass over or count a
//! whole run without decoding its items.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::codec::{self, Item, Malformed};
use crate::json::{self, JsonError};
use crate::{Buffer, RegionName, SiteName};

pub const MAX_CLIENT_BYTES: usize = 256;
pub const MAX_META_BYTES: usize = 1024;

/// What an item's numbers and its run's context usually take. For more, a builder's vector grows by itself.
const MARGIN_BYTES: usize = 64;

/// Where changes belong and where they came from. Queues select and count changes by it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Source {
    pub region: RegionName,
    /// The site that made the entry's only write. If there is none, this site.
    pub origin: SiteName,
    /// The site that handed this one exactly these writes. If there is none, this site.
    pub via: SiteName,
    pub audience: Audience,
    /// Whether the region's store at this site has the changes already.
    pub is_stored: bool,
}

/// Who is told of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Audience {
    Everyone,
    /// This site's consumers, and no other site.
    Site,
    /// It is upkeep, such as the dropping of a tombstone.
    Nobody,
}

impl Source {
    /// Of changes that no site but `site` is known to have.
    pub fn at(site: &SiteName, region: &RegionName) -> Self {
        Self {
            region: region.clone(),
            origin: site.clone(),
            via: site.clone(),
            audience: Audience::Everyone,
            is_stored: false,
        }
    }
}

/// What the items of a run share.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub source: Source,
    /// The name the writer gave itself.
    pub client: Option<String>,
    /// The writer's own context, as compact JSON.
    pub meta: Option<String>,
}

/// Why a writer's name or context is refused.
#[derive(Debug, thiserror::Error)]
pub enum ContextError {
    #[error("the client name is {0} bytes long, over the limit of 256")]
    ClientTooLong(usize),
    #[error("the meta is {0} bytes long, over the limit of 1 KiB")]
    MetaTooLong(usize),
    #[error("the meta is refused: {0}")]
    Meta(#[from] JsonError),
}

impl Context {
    /// The context of changes that name no writer.
    pub fn of(source: Source) -> Self {
        Self { source, client: None, meta: None }
    }

    /// Checks the writer's name and context, and makes the context compact.
    pub fn new(source: Source, client: Option<&str>, meta: Option<&[u8]>) -> Result<Self, ContextError> {
        if let Some(client) = client.filter(|client| client.len() > MAX_CLIENT_BYTES) {
            return Err(ContextError::ClientTooLong(client.len()));
        }
        let meta = meta.map(json::compact).transpose()?;
        if let Some(meta) = meta.as_ref().filter(|meta| meta.len() > MAX_META_BYTES) {
            return Err(ContextError::MetaTooLong(meta.len()));
        }
        let meta = meta.map(|meta| String::from_utf8_lossy(&meta).into_owned());
        Ok(Self { source, client: client.map(str::to_owned), meta })
    }
}

/// `count` encoded items, end to end.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub context: Context,
    pub count: u32,
    pub body: Bytes,
}

impl Run {
    /// Splits what a [`RunsBuilder`] wrote into runs, which share its memory.
    pub fn split(encoded: &Bytes) -> Result<Vec<Self>, Malformed> {
        let (mut rest, mut runs) = (&encoded[..], Vec::new());
        while !rest.is_empty() {
            let context = codec::take(&mut rest)?;
            let [count, length] = codec::take::<[[u8; 4]; 2]>(&mut rest)?.map(u32::from_le_bytes);
            let (body, after) =
                rest.split_at_checked(length as usize).ok_or_else(|| Malformed("a run is cut short".into()))?;
            runs.push(Self { context, count, body: encoded.slice_ref(body) });
            rest = after;
        }
        Ok(runs)
    }

    #[inline]
    pub fn items<'a, T: Item<'a>>(&'a self) -> impl Iterator<Item = Result<T, Malformed>> {
        let mut rest = &self.body[..];
        (0..self.count).map(move |_| T::take(&mut rest))
    }

    /// Drops the first `count` items of some runs, or all if there are no more. `pass` moves past one item.
    pub fn skip<'a>(
        runs: impl IntoIterator<Item = &'a mut Self>,
        mut count: u32,
        pass: impl Fn(&mut &[u8]) -> Result<(), Malformed>,
    ) -> Result<(), Malformed> {
        for run in runs {
            let (skipped, mut rest) = (count.min(run.count), &run.body[..]);
            (0..skipped).try_for_each(|_| pass(&mut rest))?;
            run.advance(skipped, run.body.len() - rest.len());
            count -= skipped;
        }
        Ok(())
    }

    /// Drops the first `count` items, of which `bytes` is the encoded length.
    pub fn advance(&mut self, count: u32, bytes: usize) {
        self.count -= count;
        self.body = self.body.slice(bytes..);
    }
}

/// Encodes a list of runs.
#[derive(Debug, Default)]
pub struct RunsBuilder {
    out: Buffer,
    /// The context of the items to come. Its run is written with the first of them.
    context: Option<Context>,
    /// Where the open run's items begin, and how many there are.
    open: Option<(usize, u32)>,
    items: usize,
    /// The room to make for the first item.
    expected: usize,
}

impl RunsBuilder {
    /// A builder that makes room for so many bytes and some more at once. Growing would copy them, into fresh pages.
    pub fn expecting(bytes: usize) -> Self {
        Self { expected: bytes + bytes / 8, ..Self::default() }
    }

    /// Takes what is written, and expects as much again.
    #[must_use]
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::expecting(self.out.len()))
    }

    /// Sets the context of the items pushed from now on.
    pub fn enter(&mut self, context: &Context) {
        if self.context.as_ref() != Some(context) {
            self.close();
            self.context = Some(context.clone());
        }
    }

    /// Appends an item, and says at which offset it begins.
    #[inline]
    pub fn push<'a>(&mut self, item: &impl Item<'a>) -> usize {
        let needed = item.bytes() + MARGIN_BYTES;
        if self.out.capacity() - self.out.len() < needed {
            self.out.refit(self.expected.max(2 * self.out.len() + needed));
        }
        let (_, count) = self.open.get_or_insert_with(|| {
            codec::append(&mut self.out, self.context.as_ref().expect("a context is entered before any item"));
            self.out.extend_from_slice(&[0; 8]);
            (self.out.len(), 0)
        });
        *count += 1;
        self.items += 1;
        let offset = self.out.len();
        item.append(&mut self.out);
        offset
    }

    /// Replaces a part of an item with something of the same encoded length.
    pub fn overwrite<T: Serialize>(&mut self, offset: usize, part: &T) {
        let part = codec::encode(part);
        self.out[offset..offset + part.len()].copy_from_slice(&part);
    }

    /// All that is written so far.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.out
    }

    #[inline]
    pub fn items(&self) -> usize {
        self.items
    }

    pub fn finish(self) -> Bytes {
        self.finish_with(&[])
    }

    /// The runs, and then `trailer`.
    pub fn finish_with(mut self, trailer: &[u8]) -> Bytes {
        self.close();
        self.out.reserve_exact(trailer.len());
        self.out.extend_from_slice(trailer);
        self.out.into()
    }

    fn close(&mut self) {
        if let Some((start, count)) = self.open.take() {
            let length = u32::try_from(self.out.len() - start).expect("callers bound a run far below 4 GiB");
            self.out[start - 8..start].copy_from_slice([count.to_le_bytes(), length.to_le_bytes()].as_flattened());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Item<'_> for u32 {
        fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
            codec::take(bytes)
        }

        fn append(&self, out: &mut Vec<u8>) {
            codec::append(out, self);
        }

        fn bytes(&self) -> usize {
            1
        }
    }

    fn context(region: &str) -> Context {
        Context::of(Source::at(&"a".parse().unwrap(), &region.parse().unwrap()))
    }

    #[test]
    fn equal_contexts_share_a_run_and_an_unused_context_writes_nothing() {
        let mut builder = RunsBuilder::default();
        for (region, items) in [("x", &[1_u32, 2][..]), ("x", &[3]), ("unused", &[]), ("y", &[4])] {
            builder.enter(&context(region));
            for item in items {
                builder.push(item);
            }
        }
        let runs = Run::split(&builder.finish()).unwrap();
        let read = |run: &Run| (run.context.clone(), run.items().collect::<Result<Vec<u32>, _>>().unwrap());
        assert_eq!(runs.iter().map(read).collect::<Vec<_>>(), [(context("x"), vec![1, 2, 3]), (context("y"), vec![4])]);
    }

    #[test]
    fn runs_cut_anywhere_are_malformed() {
        let mut builder = RunsBuilder::default();
        builder.enter(&context("x"));
        builder.push(&u32::MAX);
        let whole = builder.finish();
        assert!((1..whole.len()).all(|end| Run::split(&whole.slice(..end)).is_err()));
    }
}
