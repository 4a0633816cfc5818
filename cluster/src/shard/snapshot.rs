//! A region of one shard at one point in time, read without blocking the runtime.

use tidegate_region::View;

use super::blocking;
use crate::ShardError;

#[derive(Debug)]
pub struct Snapshot {
    index: u64,
    /// None once it has been read to its end.
    view: Option<View>,
}

impl Snapshot {
    pub(super) fn new(view: View) -> Self {
        Self { index: view.index(), view: Some(view) }
    }

    /// The last data record whose changes it shows.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// The next keys and their values, each as `render` appends it; none at the end. A page may be empty.
    pub async fn next_page(&mut self, render: fn(&mut Vec<u8>, &str, &[u8])) -> Result<Option<Vec<u8>>, ShardError> {
        let Some(mut view) = self.view.take() else { return Ok(None) };
        let read = blocking(move || {
            let mut page = Vec::new();
            let more = view.next_page(|key, value| render(&mut page, key, value));
            more.map(|more| (page, more.then_some(view)))
        });
        let page;
        (page, self.view) = read.await?;
        Ok(Some(page))
    }
}
