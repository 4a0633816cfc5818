//! A small site on a simulated disk.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tidegate_cluster::{
    Cluster, DataFolder, Definitions, OpenError, Profile, SenderDefinition, Settings, ShardError, Writes,
};
use tidegate_event::{Context, RegionName, Source};
use tidegate_queue::disk::{Folder, SimulatedDisk};
use tidegate_region::{Action, Write};

pub(crate) type Entries = BTreeMap<String, String>;

pub(crate) fn region() -> RegionName {
    "r".parse().unwrap()
}

pub(crate) fn settings(memory: u64, max_backlog: u64) -> Settings {
    Settings {
        stores: None,
        site: "a".parse().unwrap(),
        shards: Some(2),
        memory,
        max_backlog,
        resolvers: Default::default(),
        code: Default::default(),
        hooks: Default::default(),
    }
}

pub(crate) async fn open(disk: &SimulatedDisk, settings: Settings) -> Result<Cluster, OpenError> {
    let data = DataFolder::claim(Folder::new(Arc::new(disk.clone()), "/data"), settings)?;
    let sender = SenderDefinition::new("b".parse().unwrap(), Vec::new());
    let (regions, senders) = ([(region(), Default::default())].into(), [("b".to_owned(), sender)].into());
    let (definitions, (address, api, zone, role)) =
        (Definitions { regions, senders, ..Definitions::default() }, Default::default());
    let cluster = Cluster::open(
        data,
        Profile { name: "a".parse().unwrap(), address, api, zone, role, groups: Default::default(), definitions },
        None,
    )
    .await?;
    cluster.ready().await?;
    Ok(cluster)
}

/// A value of `None` destroys.
pub(crate) async fn write(cluster: &Cluster, changes: &[(String, Option<String>)]) -> Result<(), ShardError> {
    let (mut writes, site) = (Writes::default(), cluster.site());
    writes.enter(&cluster.catalog(), Context::of(Source::at(site, &region())))?;
    for (key, value) in changes {
        writes.push(&Write::new(key, value.as_ref().map_or(Action::Destroy, |value| Action::Put(value.as_bytes()))));
    }
    cluster.write(writes).await.map(drop)
}

pub(crate) async fn dump(cluster: &Cluster) -> Entries {
    let mut entries = Entries::new();
    for shard in cluster.shards_of(&region()).await.unwrap() {
        let mut snapshot = cluster.snapshot(shard, vec![region()]).await.unwrap();
        while snapshot
            .next_page(|_, key, value| drop(entries.insert(key.into(), str::from_utf8(value).unwrap().into())))
            .await
            .unwrap()
        {}
    }
    entries
}

pub(crate) async fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let polling = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), polling).await.unwrap_or_else(|_| panic!("never happened: {what}"));
}
