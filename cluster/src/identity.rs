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
    pub(crate) site: SiteName,
    pub(crate) member: MemberId,
    /// Whether the member has ever been ready. If the catalog then lacks it, it was removed.
    pub(crate) has_joined: bool,
    /// The latest catalog known, by which a member finds the others and its copies after a restart.
    pub(crate) catalog: Catalog,
    /// The copies whose folders are complete. If one of these is missing, it was lost.
    pub(crate) copies: BTreeMap<ShardId, CopyId>,
}

impl Identity {
    pub(crate) fn new(site: SiteName) -> Self {
        let (catalog, copies) = Default::default();
        Self { site, member: MemberId(id::random() as u32), has_joined: false, catalog, copies }
    }

    pub(crate) fn load(folder: &Folder) -> Result<Self, StorageError> {
        folder.open(FILE)?.load(u64::MAX, MAGIC, FORMAT)
    }

    pub(crate) fn save(&self, folder: &Folder) -> Result<(), StorageError> {
        folder.save(FILE, MAGIC, FORMAT, self)
    }
}

/// The folder is this process's until the result is dropped.
pub(crate) fn lock(folder: &Folder) -> Result<File, OpenError> {
    let lock = folder.open_or_create("lock")?;
    if lock.try_lock()? { Ok(lock) } else { Err(OpenError::InUse(folder.path().into())) }
}

/// Whether a member has ever stored anything in it.
pub(crate) fn is_used(folder: &Folder) -> Result<bool, StorageError> {
    Ok(folder.list()?.iter().any(|name| name == FILE || name.starts_with("shard-")))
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
        let lock = lock(&folder)?;
        if !folder.has(FILE)? {
            if is_used(&folder)? {
                return Err(OpenError::Missing(folder.path().join(FILE)));
            }
            Identity::new(settings.site.clone()).save(&folder)?;
        }
        // A killed process may have left its last change in the page cache alone.
        folder.sync()?;
        let identity = Identity::load(&folder)?;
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
            changed.save(&self.folder)?;
            *identity = changed;
        }
        Ok(())
    }

    pub(crate) fn release(&self) {
        self.lock.lock().take();
    }
}
