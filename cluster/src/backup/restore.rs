//! Founding a site anew on one data folder: from a backup, or from the copies of a member that has survived.
//!
//! Each shard's log gets a last record that makes this copy the only voter. The site draws a new founding, so that
//! members of the old one can never join it.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;

use tidegate_event::SiteName;
use tidegate_event::codec::{self, Malformed};
use tidegate_queue::disk::Folder;
use tidegate_queue::log::{Kind, Log, ReadError, Record, RecordId, Vote};
use tidegate_queue::{Commit, StorageError};
use tidegate_region::Store;

use super::archive::{BackupSummary, Reader};
use crate::id::{self, CopyId};
use crate::identity::{self, Identity};
use crate::raft::Holders;
use crate::shard::files;
use crate::shard::transfer::Incoming;
use crate::state::{Annex, Ledger};
use crate::{Catalog, Connectivity, OpenError, Profile, Role, Settings, ShardError, ShardId};

const READ_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RestoreError {
    #[error("it is not a backup of Tidegate's")]
    NoBackup,
    #[error("the backup has format version {found}, and this build reads only version {known}")]
    Format { found: u32, known: u32 },
    #[error("the backup is damaged at offset {offset}: {cause}")]
    Damaged { offset: u64, cause: &'static str },
    #[error("the data is of site {stored}, not {configured}; a site's name never changes")]
    OtherSite { stored: SiteName, configured: SiteName },
    #[error("the data has shards = {stored}, not {configured}; the number is fixed")]
    OtherShards { stored: u16, configured: u16 },
    #[error("{0}")]
    OtherOrigin(String),
    #[error("an accessor holds no data")]
    Accessor,
    #[error("the data folder {} is not empty; move it away first", .0.display())]
    Occupied(PathBuf),
    #[error("the member has no whole copy of shard {0}; recover another member, or restore a backup")]
    Lacking(ShardId),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Storage(#[from] StorageError),
    #[error(transparent)]
    Log(#[from] ReadError),
    #[error(transparent)]
    Shard(#[from] ShardError),
    #[error(transparent)]
    Malformed(#[from] Malformed),
}

/// Fills a folder that is absent or unused. After an error it is so again.
pub fn restore(
    source: impl Read,
    folder: &Folder,
    settings: &Settings,
    profile: Profile,
    connectivity: Connectivity,
) -> Result<BackupSummary, RestoreError> {
    let (mut reader, summary, catalog) = Reader::open(source)?;
    check_fit(&summary.site, &catalog, settings, &profile)?;
    folder.create()?;
    let _lock = identity::lock(folder)?;
    if identity::is_used(folder)? {
        return Err(RestoreError::Occupied(folder.path().into()));
    }
    let outcome = unpack(&mut reader, &catalog, folder, settings)
        .and_then(|()| refound(catalog.clone(), folder, settings, profile, Some(connectivity)));
    if outcome.is_err() {
        catalog.shards().try_for_each(|shard| folder.remove_child(&shard.folder_name()))?;
    }
    outcome.map(|()| BackupSummary { bytes: reader.offset(), ..summary })
}

/// Makes a stopped member the whole site. It may lack the last writes that the others acknowledged.
pub fn recover(folder: &Folder, settings: &Settings, profile: Profile) -> Result<(), RestoreError> {
    let (_lock, Identity { site, catalog, copies, .. }) = (identity::lock(folder)?, Identity::load(folder)?);
    check_fit(&site, &catalog, settings, &profile)?;
    let lacking = catalog.shards().chain([ShardId::CATALOG]).find(|shard| !copies.contains_key(shard));
    lacking.map_or_else(|| refound(catalog, folder, settings, profile, None), |shard| Err(RestoreError::Lacking(shard)))
}

fn check_fit(site: &SiteName, catalog: &Catalog, settings: &Settings, profile: &Profile) -> Result<(), RestoreError> {
    match settings.shards.filter(|shards| *shards != catalog.hashed_shards) {
        _ if *site != settings.site => {
            Err(RestoreError::OtherSite { stored: site.clone(), configured: settings.site.clone() })
        }
        _ if profile.role == Role::Accessor => Err(RestoreError::Accessor),
        Some(configured) => Err(RestoreError::OtherShards { stored: catalog.hashed_shards, configured }),
        None => Ok(()),
    }
}

fn unpack(
    reader: &mut Reader<impl Read>,
    catalog: &Catalog,
    folder: &Folder,
    settings: &Settings,
) -> Result<(), RestoreError> {
    let (limits, mut copies) = (settings.limits(catalog.placements.len()), BTreeMap::new());
    let mut fill = || {
        for shard in catalog.shards() {
            copies.insert(shard, Incoming::begin(0, &folder.child(&shard.folder_name()), &limits)?);
        }
        while let Some((shard, step)) = reader.next()? {
            copies[&shard].take(step)?;
        }
        Ok(())
    };
    let outcome = fill();
    copies.values().for_each(Incoming::close);
    outcome
}

/// The `site` file comes last, so a crash leaves nothing that starts as the new site. It can be done again.
/// Without a `connectivity`, the site stays as connected or isolated as it was.
fn refound(
    known: Catalog,
    folder: &Folder,
    settings: &Settings,
    profile: Profile,
    connectivity: Option<Connectivity>,
) -> Result<(), RestoreError> {
    let limits = settings.limits(known.placements.len());
    let open = |shard: ShardId| {
        let (log, store) = files::open(&folder.child(&shard.folder_name()), &limits)?;
        let last = log.span().next_back().map(|index| log.id_at(index)).transpose()?.flatten().or(log.purged());
        Ok::<_, RestoreError>((shard, (last.ok_or(RestoreError::Lacking(shard))?, log, store)))
    };
    let copies: BTreeMap<_, _> = known.shards().map(open).collect::<Result<_, _>>()?;
    let (_, log, store) = copies.get(&ShardId::CATALOG).ok_or(RestoreError::Lacking(ShardId::CATALOG))?;
    let latest = logged_catalog(log, store)?.filter(|logged| logged.version > known.version).unwrap_or(known);
    let identity = Identity::new(settings.site.clone());
    let mut catalog = latest.refound(id::random() | 1, identity.member, profile);
    if let Some(connectivity) = connectivity {
        catalog.set_connectivity(&settings.site, connectivity);
    }
    let copy = CopyId::new(identity.member, catalog.version);
    for (last, log, store) in copies.values() {
        let (term, leader) = (log.vote().map_or(0, |vote| vote.term).max(last.term) + 1, copy.0);
        let (id, payload) =
            (RecordId { term, leader, index: last.index + 1 }, codec::encode(&Holders::alone(copy)).into());
        log.save_vote(Vote { term, leader, committed: true }, Box::new(drop));
        log.append(vec![Record { id, kind: Kind::Membership, payload }], Box::new(drop));
        log.sync()?;
        log.close();
        store.close();
    }
    let copies = catalog.shards().map(|shard| (shard, copy)).collect();
    Ok(Identity { has_joined: true, catalog, copies, ..identity }.save(folder)?)
}

fn logged_catalog(log: &Log, store: &Store) -> Result<Option<Catalog>, RestoreError> {
    let Ledger { applied, mut catalog, .. } = Ledger::of(&store.checkpoint())?;
    let mut next = applied.map_or(0, |applied| applied.index + 1);
    while next < log.span().end {
        for record in log.read(next..u64::MAX, READ_BYTES)? {
            next += 1;
            if record.kind == Kind::Data {
                let annex: Annex = codec::decode(&Commit::decode(record.id.index, &record.payload)?.info.annex)?;
                catalog = annex.catalog.or(catalog);
            }
        }
    }
    Ok(catalog)
}
