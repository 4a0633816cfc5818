//! Checking every byte that a stopped member needs, and changing none.

mod overlay;

use std::ops::{Bound, ControlFlow};

use tidegate_queue::disk::Folder;
use tidegate_queue::{StorageError, log};
use tidegate_region::{Store, StoreError, StoreLimits};

use self::overlay::Overlay;
use crate::OpenError;
use crate::identity::{self, Identity};
use crate::shard::files::CHECKPOINT;
use crate::state::Ledger;

#[derive(Clone, Debug, Default)]
pub struct Inspection {
    pub shards: usize,
    pub records: u64,
    pub rows: u64,
    /// Each names its file.
    pub damage: Vec<String>,
}

pub fn inspect(folder: &Folder) -> Result<Inspection, OpenError> {
    let mut found = Inspection::default();
    let _lock = folder.has("lock")?.then(|| identity::lock(folder)).transpose()?;
    let names: Vec<_> = match Identity::load(folder) {
        Ok(identity) => identity.copies.keys().map(|shard| shard.folder_name()).collect(),
        Err(fault) => {
            found.damage.push(fault.to_string());
            folder.list()?.into_iter().filter(|name| name.starts_with("shard-") && !name.contains('.')).collect()
        }
    };
    for name in names {
        // A crash in a transfer can leave the copy under its other name.
        let old = format!("{name}.old");
        let folder = folder.child(if !folder.has(&name)? && folder.has(&old)? { &old } else { &name });
        let (held, mut faults) = log::inspect(&folder).unwrap_or_else(|fault| (0..0, vec![fault]));
        (found.shards, found.records) = (found.shards + 1, found.records + held.end - held.start);
        let fault = match checkpoint(&folder, &mut found.rows) {
            Ok(next) if faults.is_empty() && !(held.start..=held.end).contains(&next) => {
                Some(OpenError::Gap { folder: folder.path().into(), held, next })
            }
            outcome => outcome.err(),
        };
        found.damage.extend(faults.drain(..).map(OpenError::from).chain(fault).map(|fault| fault.to_string()));
    }
    Ok(found)
}

/// Gives the first record that it needs of the log.
fn checkpoint(folder: &Folder, rows: &mut u64) -> Result<u64, OpenError> {
    let file = folder.open(CHECKPOINT)?;
    let overlay = Overlay::new(file.clone())?;
    let mut read = || {
        let store = Store::open(overlay.clone(), file.path(), StoreLimits { row_bytes: 0, page_bytes: 0 })?;
        let checkpoint = store.checkpoint();
        for table in checkpoint.tables() {
            let _ = checkpoint.scan(table, Bound::Unbounded, |_, _, _| {
                *rows += 1;
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(Ledger::of(&checkpoint)?.applied.map_or(0, |applied| applied.index + 1))
    };
    // redb names no place, but with no cache the page that it has read last is the one at fault.
    read().map_err(|fault| match fault {
        StoreError::Damaged { file, cause } => {
            StorageError::Damaged { file, offset: overlay.last_read(), cause }.into()
        }
        fault => fault.into(),
    })
}
