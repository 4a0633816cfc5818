//! Claiming a data folder, and the file that says whose it is and what it holds.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::SiteName;
use tidegate_queue::StorageError;
use tidegate_queue::disk::{File, Folder};

use crate::id::{self, CopyId, MemberId};
use crate::{Catalog, OpenError, Settings, ShardId};

const FILE: &str = "site";
const MAGIC: &[u8; 8] = b"TIDESITE";
const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    site: SiteName,
    pub(crate) member: MemberId,
    /// Whether the member has ever been ready. If the catalog then lacks it, it was removed.
    pub(crate) has_joined: bool,
    /// The latest catalog known, by which a member finds the others and its copies after a restart.
    pub(crate) catalog: Catalog,
    /// The copies whose folders are complete. If one of these is missing, it was lost.
    pub(crate) copies: BTreeMap<ShardId, CopyId>,
}

/// A data folder that this process has to itself, until it is released or dropped.
#[derive(Debug)]
pub struct DataFolder {
    pub(crate) folder: Folder,
    pub(crate) settings: Settings,
    identity: Mutex<Identity>,
    lock: Mutex<Option<File>>,
}

impl DataFolder {
    /// Locks the folder and checks that it matches `settings`, or makes a new member in it.
    pub fn claim(folder: Folder, settings: Settings) -> Result<Self, OpenError> {
        folder.create()?;
        let lock = folder.open_or_create("lock")?;
        if !lock.try_lock()? {
            return Err(OpenError::InUse(folder.path().into()));
        }
        if !folder.has(FILE)? {
            if folder.list()?.iter().any(|name| name.starts_with("shard-")) {
                return Err(OpenError::Missing(folder.path().join(FILE)));
            }
            let (site, member, (catalog, copies)) =
                (settings.site.clone(), MemberId(id::random() as u32), Default::default());
            folder.save(FILE, MAGIC, FORMAT, &Identity { site, member, has_joined: false, catalog, copies })?;
        }
        // A killed process may have left its last change in the page cache alone.
        folder.sync()?;
        let identity: Identity = folder.open(FILE)?.load(u64::MAX, MAGIC, FORMAT)?;
        let (path, stored) = (folder.path().into(), identity.catalog.hashed_shards);
        match settings.shards {
            _ if identity.site != settings.site => {
                Err(OpenError::OtherSite { folder: path, stored: identity.site, configured: settings.site })
            }
            Some(configured) if identity.catalog.is_founded() && configured != stored => {
                Err(OpenError::OtherShards { folder: path, stored, configured })
            }
            _ => Ok(Self { folder, settings, identity: identity.into(), lock: Some(lock).into() }),
        }
    }

    pub(crate) fn identity(&self) -> Identity {
        self.identity.lock().clone()
    }

    /// Durably changes the identity. It waits for the disk.
    pub(crate) fn update(&self, change: impl FnOnce(&mut Identity)) -> Result<(), StorageError> {
        let mut identity = self.identity.lock();
        let mut changed = identity.clone();
        change(&mut changed);
        if changed != *identity {
            self.folder.save(FILE, MAGIC, FORMAT, &changed)?;
            *identity = changed;
        }
        Ok(())
    }

    pub(crate) fn release(&self) {
        self.lock.lock().take();
    }
}
