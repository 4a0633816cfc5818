//! Making, replacing and giving up this member's copies, as the catalog says.
//!
//! The catalog is stored before anything is done by it, so after a crash the same work is simply done again.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Node;
use crate::id::CopyId;
use crate::network::Step;
use crate::settings::ShardLimits;
use crate::shard::transfer::Incoming;
use crate::shard::{Replica, Shard, blocking, files};
use crate::{OpenError, ShardError, ShardId};

/// The folder that a transfer fills, and the one that it replaces.
fn side_folders(shard: ShardId) -> [String; 2] {
    ["incoming", "old"].map(|suffix| format!("{}.{suffix}", shard.folder_name()))
}

impl Node {
    /// A member of a cluster also looks every second, since a transfer can leave a copy closed or a folder behind.
    pub(super) async fn follow_catalog(self: Arc<Self>) {
        let mut catalogs = self.surroundings.catalogs.subscribe();
        loop {
            let problem = self.host().await.err().map(|problem| problem.to_string());
            if let Some(problem) = problem.as_ref().filter(|new| self.hosting_problem.lock().as_ref() != Some(new)) {
                tracing::error!("cannot keep this member's copies: {problem}");
            }
            let look_again = problem.is_some() || !self.is_alone();
            *self.hosting_problem.lock() = problem;
            tokio::select! {
                _ = catalogs.changed() => {}
                () = tokio::time::sleep(Duration::from_secs(1)), if look_again => {}
            }
        }
    }

    pub(super) async fn host(self: &Arc<Self>) -> Result<(), OpenError> {
        let _hosting = self.hosting.lock().await;
        let catalog = self.catalog();
        let (node, stored) = (self.clone(), catalog.clone());
        blocking(move || {
            let abandoned: Vec<_> =
                node.incoming.lock().extract_if(.., |_, incoming| incoming.is_abandoned()).collect();
            for (shard, incoming) in abandoned {
                incoming.close();
                node.data.folder.remove_child(&side_folders(shard)[0])?;
            }
            node.data.update(|identity| identity.catalog.clone_from(&stored))
        })
        .await?;
        self.peers.follow(&catalog);

        let assigned = |shard| catalog.placements.get(&shard).and_then(|placement| placement.copy_on(self.id()));
        for (shard, _) in
            self.data.identity().copies.into_iter().filter(|(shard, copy)| assigned(*shard) != Some(*copy))
        {
            self.shut(shard).await;
            let node = self.clone();
            blocking(move || {
                node.wipe(shard)?;
                node.data.update(|identity| identity.copies.retain(|other, _| *other != shard))
            })
            .await?;
            tracing::info!(%shard, "gave up a copy");
        }
        let missing = catalog.shards().filter(|shard| self.copy(*shard).is_none());
        let opening = missing.filter_map(|shard| Some(self.open(shard, assigned(shard)?)));
        join_all(opening).await.into_iter().collect()
    }

    /// Takes one step of a transfer to this member's copy.
    pub(super) async fn receive(
        self: Arc<Self>,
        shard: ShardId,
        copy: CopyId,
        id: u64,
        step: Step,
    ) -> Result<(), ShardError> {
        let _hosting = self.hosting.lock().await;
        let current = self.copy(shard).filter(|current| current.copy() == copy && !self.stop.is_cancelled());
        let (current, node, [incoming_name, old_name]) =
            (current.ok_or(ShardError::Unreachable)?, self.clone(), side_folders(shard));
        if let Step::Begin = step {
            tracing::info!(%shard, "receiving a copy");
            return blocking(move || {
                node.incoming.lock().remove(&shard).inspect(|abandoned| abandoned.close());
                node.data.folder.remove_child(&incoming_name)?;
                let incoming = Incoming::begin(id, &node.data.folder.child(&incoming_name), &node.limits())?;
                node.incoming.lock().insert(shard, incoming.into());
                Ok(())
            })
            .await;
        }
        let incoming = self.incoming.lock().get(&shard).filter(|incoming| incoming.id == id).cloned();
        let (incoming, vote) = (incoming.ok_or(ShardError::Unreachable)?, step.final_vote());
        self.surroundings.room.admit(0)?;
        blocking(move || incoming.take(step)).await?;
        if vote.is_none() {
            return Ok(());
        }

        self.shut(shard).await;
        // Under any other vote the copy may have promised or stored something since the transfer began.
        let is_unchanged = current.vote() == vote;
        let replace = move || {
            node.data.folder.rename(&shard.folder_name(), &old_name)?;
            node.data.folder.rename(&incoming_name, &shard.folder_name())
        };
        let replaced =
            if is_unchanged { blocking(replace).await.map_err(Into::into) } else { Err(ShardError::NotLeader) };
        self.open(shard, copy).await?;
        replaced
    }

    /// If it does not open, that is tried again, and shown, as for any copy that is missing.
    pub(super) async fn reopen(self: Arc<Self>, shard: ShardId) {
        let _hosting = self.hosting.lock().await;
        if let Some(copy) = self.copy(shard).map(|running| running.copy()).filter(|_| !self.stop.is_cancelled()) {
            self.shut(shard).await;
            let _ = self.open(shard, copy).await;
        }
    }

    async fn open(self: &Arc<Self>, shard: ShardId, copy: CopyId) -> Result<(), OpenError> {
        let node = self.clone();
        let replica = blocking(move || {
            let (data, name, [incoming, old]) = (&node.data, shard.folder_name(), side_folders(shard));
            if !data.identity().copies.contains_key(&shard) {
                node.wipe(shard)?;
                files::create(&data.folder.child(&name))?;
                data.update(|identity| identity.copies.extend([(shard, copy)]))?;
            } else if !data.folder.has(&name)? && data.folder.has(&old)? {
                data.folder.rename(&old, &name)?;
            }
            [incoming, old].iter().try_for_each(|name| data.folder.remove_child(name))?;
            node.surroundings.panics.watch_blocking(|| {
                Replica::open(shard, copy, &data.folder.child(&name), node.limits(), node.surroundings.clone())
            })
        });
        let running = Shard::start(replica.await?, (!self.is_alone()).then(|| self.peers.clone())).await?;
        self.copies.write().insert(shard, running);
        self.surroundings.duties.send_replace(());
        Ok(())
    }

    async fn shut(&self, shard: ShardId) {
        let (running, incoming) = (self.copies.write().remove(&shard), self.incoming.lock().remove(&shard));
        self.surroundings.duties.send_replace(());
        if let Some(running) = running {
            running.close().await;
        }
        blocking(move || incoming.inspect(|incoming| incoming.close())).await;
    }

    fn wipe(&self, shard: ShardId) -> Result<(), tidegate_queue::StorageError> {
        side_folders(shard)
            .into_iter()
            .chain([shard.folder_name()])
            .try_for_each(|name| self.data.folder.remove_child(&name))
    }

    fn limits(&self) -> ShardLimits {
        self.data.settings.limits(self.catalog().placements.len())
    }
}
