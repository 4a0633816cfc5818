//! The views that this member holds open for readers, here or on other members.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tidegate_event::codec;
use tidegate_region::View;

use crate::shard::blocking;
use crate::snapshot::Pair;
use crate::{ShardError, id};

/// Longer than a reader may stall. It is for one whose member has died.
const IDLE_LIMIT: Duration = Duration::from_secs(90);

#[derive(Debug, Default)]
pub(super) struct Views(Mutex<HashMap<u64, (Instant, View)>>);

impl Views {
    pub(super) fn open(&self, view: View) -> u64 {
        let handle = id::random();
        self.0.lock().insert(handle, (Instant::now(), view));
        handle
    }

    /// Encoded [`Pair`]s, and whether more follow.
    pub(super) async fn next_page(&self, handle: u64) -> Result<(Bytes, bool), ShardError> {
        let (_, mut view) = self.0.lock().remove(&handle).ok_or(ShardError::Outrun)?;
        let read = blocking(move || {
            let mut page = Vec::new();
            let more = view.next_page(|key, value| codec::append(&mut page, &Pair { key, value }));
            more.map(|more| (page, more.then_some(view)))
        });
        let (page, rest) = read.await?;
        let has_more = rest.is_some();
        self.0.lock().extend(rest.map(|view| (handle, (Instant::now(), view))));
        Ok((page.into(), has_more))
    }

    pub(super) fn close(&self, handle: u64) {
        self.0.lock().remove(&handle);
    }

    pub(super) fn close_abandoned(&self) {
        self.0.lock().retain(|_, (used, _)| used.elapsed() < IDLE_LIMIT);
    }
}
