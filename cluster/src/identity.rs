//! Claiming a data folder: one process at a time, and only for the site that made it.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tidegate_event::SiteName;
use tidegate_queue::disk::{File, Folder};

use crate::{DEFAULT_SHARDS, OpenError, Settings, ShardId, shard};

const FILE: &str = "site";
const MAGIC: &[u8; 8] = b"TIDESITE";
const FORMAT: u32 = 1;

/// What is fixed when a site is created.
#[derive(Debug, Serialize, Deserialize)]
struct Identity {
    site: SiteName,
    shards: u16,
}

/// A data folder that this process has to itself, until it is released or dropped.
#[derive(Debug)]
pub struct DataFolder {
    pub(crate) folder: Folder,
    pub(crate) settings: Settings,
    pub(crate) shards: u16,
    lock: Mutex<Option<File>>,
}

impl DataFolder {
    /// Locks the folder and checks that it matches `settings`, or makes a new site in it.
    pub fn claim(folder: Folder, settings: Settings) -> Result<Self, OpenError> {
        folder.create()?;
        let lock = folder.open_or_create("lock")?;
        if !lock.try_lock()? {
            return Err(OpenError::InUse(folder.path().into()));
        }
        let Identity { site, shards } = match folder.list()?.iter().any(|name| name == FILE) {
            true => folder.open(FILE)?.load(1024, MAGIC, FORMAT)?,
            false => create(&folder, &settings)?,
        };
        // A process that was killed while it made the site may have left that in the page cache alone.
        folder.sync()?;
        let path = folder.path().into();
        match settings.shards {
            _ if site != settings.site => {
                Err(OpenError::OtherSite { folder: path, stored: site, configured: settings.site })
            }
            Some(configured) if configured != shards => {
                Err(OpenError::OtherShards { folder: path, stored: shards, configured })
            }
            _ => Ok(Self { folder, settings, shards, lock: Some(lock).into() }),
        }
    }

    pub(crate) fn release(&self) {
        self.lock.lock().take();
    }
}

/// The identity is written last, so a site that has one has had all its shards.
fn create(folder: &Folder, settings: &Settings) -> Result<Identity, OpenError> {
    let identity = Identity { site: settings.site.clone(), shards: settings.shards.unwrap_or(DEFAULT_SHARDS) };
    for id in ShardId::all(identity.shards) {
        if !shard::create(&id.folder(folder))? {
            return Err(OpenError::Missing(folder.path().join(FILE)));
        }
    }
    folder.save(FILE, MAGIC, FORMAT, &identity)?;
    Ok(identity)
}
