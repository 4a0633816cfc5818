//! Changes of state, for programs. Each member keeps the latest of those that it has seen, and a reader follows all.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all, select_all};
use serde::{Deserialize, Serialize};
use tidegate_event::{MemberName, Time};
use tokio::sync::watch;

use crate::id::MemberId;
use crate::network::{Call, Reply, unpack};
use crate::node::Node;
use crate::{Cluster, ShardError};

const KEPT: usize = 4096;
/// How long another member is kept waiting for news, and how long it is left alone if it does not answer.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bulletin {
    pub time: Time,
    /// What has changed: a `member`, a `shard`, a `stream`, or a kind of queue. A `gap` stands for lost bulletins.
    pub kind: String,
    pub name: String,
    pub state: String,
    pub cause: Option<String>,
}

/// A run of a member, and how many of its bulletins have been read.
pub(crate) type Read = (u64, u64);

#[derive(Debug)]
pub(crate) struct Bulletins {
    run: u64,
    /// How many there have been, and the last of them.
    latest: watch::Sender<(u64, VecDeque<Bulletin>)>,
}

impl Default for Bulletins {
    fn default() -> Self {
        Self { run: crate::id::random(), latest: watch::Sender::default() }
    }
}

impl Bulletins {
    pub(crate) fn post(&self, kind: &str, name: impl ToString, state: &str, cause: Option<String>) {
        self.latest.send_modify(|(count, latest)| {
            latest.pop_front_if(|_| *count >= KEPT as u64);
            latest.push_back(Bulletin {
                time: Time::now(),
                kind: kind.into(),
                name: name.to_string(),
                state: state.into(),
                cause,
            });
            *count += 1;
        });
    }

    /// Those after those read, once there are any or a while has passed. With none, it only says how many there have been.
    pub(crate) async fn after(&self, read: Option<Read>) -> (Vec<Bulletin>, Read) {
        let read = read.map(|(run, count)| if run == self.run { count } else { 0 });
        let _ =
            tokio::time::timeout(PATIENCE, self.latest.subscribe().wait_for(|(count, _)| read != Some(*count))).await;
        let (count, latest) = &*self.latest.borrow();
        let unread = count.saturating_sub(read.unwrap_or(*count)) as usize;
        let gap = latest.front().filter(|_| unread > latest.len()).map(|first| Bulletin {
            time: first.time,
            kind: "gap".into(),
            name: String::new(),
            state: "lost".into(),
            cause: Some("the reader has fallen behind".into()),
        });
        (
            gap.into_iter().chain(latest.range(latest.len().saturating_sub(unread)..).cloned()).collect(),
            (self.run, *count),
        )
    }
}

type Asking = BoxFuture<'static, (MemberId, Option<Read>, Vec<Bulletin>)>;

/// Follows the bulletins of all members.
pub struct BulletinReader {
    node: Arc<Node>,
    asking: BTreeMap<MemberId, Asking>,
}

impl Cluster {
    /// It gets what the members that are up see from now on.
    pub async fn bulletins(&self) -> BulletinReader {
        let mut reader = BulletinReader { node: self.node.clone(), asking: BTreeMap::new() };
        for (member, read, _) in
            join_all(self.catalog().members.keys().map(|member| reader.ask(*member, None)).collect::<Vec<_>>()).await
        {
            reader.asking.insert(member, reader.ask(member, read));
        }
        reader
    }
}

impl BulletinReader {
    /// The next bulletins of some member, and its name. There may be none. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> (Option<MemberName>, Vec<Bulletin>) {
        let (catalog, own) = (self.node.catalog(), self.node.id());
        self.asking.retain(|member, _| *member == own || catalog.members.contains_key(member));
        for member in catalog.members.keys().copied().chain([own]) {
            if !self.asking.contains_key(&member) {
                self.asking.insert(member, self.ask(member, Some((0, 0))));
            }
        }
        let ((member, read, mut bulletins), ..) = select_all(self.asking.values_mut()).await;
        self.asking.insert(member, self.ask(member, read));
        // Every member sees the same ones come and go.
        bulletins.retain(|bulletin| member == own || bulletin.kind != "member");
        (catalog.name_of(member).cloned(), bulletins)
    }

    fn ask(&self, member: MemberId, read: Option<Read>) -> Asking {
        let node = self.node.clone();
        Box::pin(async move {
            let deadline = tokio::time::Instant::now() + 2 * PATIENCE;
            let reply = tokio::time::timeout_at(deadline, node.call(member, Call::Bulletins(read)))
                .await
                .unwrap_or(Err(ShardError::Unreachable));
            match reply.and_then(|reply| unpack!(reply, Reply::Bulletins(bulletins, read) => (bulletins, read))) {
                Ok((bulletins, read)) => (member, Some(read), bulletins),
                Err(_) => {
                    tokio::time::sleep_until(deadline - PATIENCE).await;
                    (member, read.or(Some((0, 0))), Vec::new())
                }
            }
        })
    }
}
