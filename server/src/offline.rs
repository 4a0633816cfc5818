//! Work on backups and data folders, which needs no running member. Every call blocks.

use std::error::Error;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tidegate_cluster::Connectivity;
use tidegate_queue::disk::{Folder, SystemDisk};

use crate::Config;

/// Why the work was not done.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct OfflineError(Box<dyn Error + Send + Sync>);

/// A backup that has been read to its end and found whole.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackupSummary {
    /// The site that it is of.
    pub site: String,
    /// The moment that it shows.
    pub time: SystemTime,
    /// Its size.
    pub bytes: u64,
}

/// What [`check_data`] has found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Findings {
    /// How many copies of shards the folder holds.
    pub shards: usize,
    /// How many records their logs hold.
    pub records: u64,
    /// How many entries, tombstones, conflicts and dead letters their checkpoints hold.
    pub rows: u64,
    /// Each fault, with its file and offset.
    pub damage: Vec<String>,
}

fn failed(cause: impl Error + Send + Sync + 'static) -> OfflineError {
    OfflineError(cause.into())
}

fn described(tidegate_cluster::BackupSummary { site, time, bytes }: tidegate_cluster::BackupSummary) -> BackupSummary {
    BackupSummary { site: site.to_string(), time: SystemTime::UNIX_EPOCH + Duration::from_millis(time.millis()), bytes }
}

fn folder(path: &Path) -> Folder {
    Folder::new(Arc::new(SystemDisk), path)
}

/// Whether it begins as a backup does.
pub fn is_backup(file: impl Read) -> bool {
    tidegate_cluster::is_backup(file)
}

/// An error unless the `new` backup may take the place of the `old` one: both must be of the same site, and the new one
/// not of a restored copy that is still isolated. Only their starts are read.
pub fn check_replacement(old: impl Read, new: impl Read) -> Result<(), OfflineError> {
    tidegate_cluster::check_replacement(old, new).map_err(failed)
}

/// Checks every checksum of a backup.
pub fn verify(backup: impl Read) -> Result<BackupSummary, OfflineError> {
    tidegate_cluster::verify_backup(backup).map(described).map_err(failed)
}

/// Fills the member's data folder, which must be absent or empty, and makes the member the whole site. Other members
/// then join with empty folders.
///
/// The site is isolated: it sends to and takes from no site, listener, source or store until it is told to
/// [connect](crate::Client::connect_site).
pub fn restore(backup: impl Read, config: &Config) -> Result<BackupSummary, OfflineError> {
    restore_as(backup, config, Connectivity::Isolated)
}

/// As [`restore`], for a site that is to take the place of the one in the backup as soon as it starts.
pub fn restore_connected(backup: impl Read, config: &Config) -> Result<BackupSummary, OfflineError> {
    restore_as(backup, config, Connectivity::Connected)
}

fn restore_as(backup: impl Read, config: &Config, connectivity: Connectivity) -> Result<BackupSummary, OfflineError> {
    tidegate_cluster::restore(backup, &folder(&config.data_dir), &config.storage, config.profile.clone(), connectivity)
        .map(described)
        .map_err(failed)
}

/// Makes a stopped member the whole site, with what it holds, for a site whose other members are lost for good. The last
/// writes that those had acknowledged may be missing.
pub fn recover(config: &Config) -> Result<(), OfflineError> {
    tidegate_cluster::recover(&folder(&config.data_dir), &config.storage, config.profile.clone()).map_err(failed)
}

/// Reads all that a stopped member's data folder holds, and changes nothing.
pub fn check_data(path: impl AsRef<Path>) -> Result<Findings, OfflineError> {
    let path = path.as_ref();
    if !path.join("site").is_file() && !path.join("shard-catalog").is_dir() {
        return Err(OfflineError(
            format!("{} is not a data folder: it has neither `site` nor `shard-catalog`", path.display()).into(),
        ));
    }
    let tidegate_cluster::Inspection { shards, records, rows, damage } =
        tidegate_cluster::inspect(&folder(path)).map_err(failed)?;
    Ok(Findings { shards, records, rows, damage })
}
