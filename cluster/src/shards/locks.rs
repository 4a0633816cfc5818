//! Taking, renewing and releasing locks.
//!
//! A lease is handed out only once every shard that it guards has it on disk. From then on, those shards refuse the
//! tokens of earlier holders, whatever any clock says.

use std::time::Duration;

use futures_util::future::try_join_all;
use tidegate_queue::Backoff;
use tidegate_region::{Lease, LockName};
use tokio::time::Instant;

use super::Shards;
use crate::network::unpack;
use crate::state::{Answer, Errand, LockQuery, LockStep, Question};
use crate::{ShardError, ShardId, id};

/// Between two attempts of someone who waits for a lock.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(50);

impl Shards {
    /// Waiters are served in the order in which they came. After `wait`, the error is a `Conflict`.
    pub async fn lock(
        &self,
        name: LockName,
        lease: Duration,
        wait: Duration,
        holder: Option<String>,
    ) -> Result<Lease, ShardError> {
        let (guarded, claim, began) = (self.guarded_by(&name)?, id::random(), Instant::now());
        let mut backoff = Backoff::new(LONGEST_PAUSE, claim);
        loop {
            let waits = began.elapsed() < wait;
            let step = LockStep::Claim { name: name.clone(), claim, lease, holder: holder.clone(), waits };
            match self.run(ShardId::CATALOG, Errand::Lock(step)).await {
                Err(ShardError::Conflict(_)) if waits => tokio::time::sleep(backoff.next_wait()).await,
                outcome => break outcome?,
            }
        }
        let late =
            || ShardError::NotServing("the lease ran out before it could be handed over; ask for a longer one".into());
        let lease = self.leases(LockQuery::Claim(claim)).await?.pop().ok_or_else(late)?;
        if let Err(cause) = self.tell(&guarded, LockStep::Post(lease.clone())).await {
            let _ = self.tell(&[ShardId::CATALOG], LockStep::Release(lease.token)).await;
            return Err(cause);
        }
        Ok(lease)
    }

    /// The lease then ends this long from now.
    pub async fn renew(&self, token: u64, lease: Duration) -> Result<Lease, ShardError> {
        self.run(ShardId::CATALOG, Errand::Lock(LockStep::Renew(token, lease))).await?;
        let lease = self.lease(token).await?;
        self.tell(&self.guarded_by(&lease.name)?, LockStep::Post(lease.clone())).await.map(|()| lease)
    }

    /// The lease then ends no sooner than `least` from now, and no sooner than it did.
    pub async fn extend(&self, token: u64, least: Duration) -> Result<Lease, ShardError> {
        let lease = self.lease(token).await?;
        if lease.until < self.wall().plus(least) {
            return self.renew(token, least).await;
        }
        // An earlier renewal may have failed before it reached every shard.
        self.tell(&self.guarded_by(&lease.name)?, LockStep::Post(lease.clone())).await.map(|()| lease)
    }

    pub async fn unlock(&self, lease: &Lease) -> Result<(), ShardError> {
        // Its region may have been destroyed.
        let guarded = self.guarded_by(&lease.name).unwrap_or_else(|_| self.catalog().shards().collect());
        self.tell(&guarded, LockStep::Release(lease.token)).await?;
        self.tell(&[ShardId::CATALOG], LockStep::Release(lease.token)).await
    }

    pub async fn lease(&self, token: u64) -> Result<Lease, ShardError> {
        self.leases(LockQuery::Token(token)).await?.pop().ok_or_else(|| ShardError::no_lock(token))
    }

    /// All that are held, the oldest first.
    pub async fn locks(&self) -> Result<Vec<Lease>, ShardError> {
        self.leases(LockQuery::All).await
    }

    /// How many are held, if this member leads the catalog.
    pub fn led_locks(&self) -> Option<usize> {
        let (_, led) = self.heeded().into_iter().find(|(_, led)| led.state().id == ShardId::CATALOG)?;
        Some(led.state().locks().held(self.wall()).count())
    }

    async fn leases(&self, query: LockQuery) -> Result<Vec<Lease>, ShardError> {
        unpack!(self.ask(ShardId::CATALOG, Question::Leases(query)).await?, Answer::Leases(leases) => leases)
    }

    /// Apart from the catalog's.
    fn guarded_by(&self, name: &LockName) -> Result<Vec<ShardId>, ShardError> {
        let catalog = self.serving()?;
        let mut shards = match name {
            LockName::Named(_) => catalog.shards().collect(),
            LockName::Of(region, None) => catalog.shards_of(catalog.kind_of(region.as_str())?).collect(),
            LockName::Of(region, Some(key)) => vec![catalog.shard_of(catalog.kind_of(region.as_str())?, key)],
        };
        shards.retain(|shard| *shard != ShardId::CATALOG);
        Ok(shards)
    }

    async fn tell(&self, shards: &[ShardId], step: LockStep) -> Result<(), ShardError> {
        try_join_all(shards.iter().map(|shard| self.run(*shard, Errand::Lock(step.clone())))).await.map(drop)
    }
}
