//! A write that its member sends again, as it does when a leader changes under it, and a change that fails.

use tidegate_event::{Context, RunsBuilder, SiteName, Source};
use tidegate_queue::disk::{Folder, Loss, SimulatedDisk};
use tidegate_region::{Action, Condition, Tags, Verdict, Write};

use super::*;
use crate::network::{Ask, Reply};
use crate::shard::commits;
use crate::state::{Proposal, RequestId, Routed};
use crate::{Definitions, Settings};

const SHARD: ShardId = ShardId(0);

async fn open(disk: &SimulatedDisk) -> Arc<Node> {
    let settings = Settings {
        stores: None,
        site: "a".parse().unwrap(),
        shards: Some(1),
        memory: 64 << 20,
        max_backlog: 1 << 30,
        resolvers: Default::default(),
        code: Default::default(),
        hooks: Default::default(),
    };
    let data = DataFolder::claim(Folder::new(Arc::new(disk.clone()), "/data"), settings).unwrap();
    let definitions =
        Definitions { regions: [("r".parse().unwrap(), Default::default())].into(), ..Definitions::default() };
    let (address, api, zone, role) = Default::default();
    Node::start(
        data,
        Profile { name: "a".parse().unwrap(), address, api, zone, role, groups: Default::default(), definitions },
        None,
    )
    .await
    .unwrap()
}

async fn send(node: &Arc<Node>, number: u64, floor: u64, writes: &[Write<'_>]) -> Result<Verdict, ShardError> {
    let (mut runs, site) = (RunsBuilder::default(), "a".parse::<SiteName>().unwrap());
    runs.enter(&Context::of(Source::at(&site, &"r".parse().unwrap())));
    for write in writes {
        runs.push(write);
    }
    let id = RequestId { session: 7, number, floor };
    match node
        .ask(
            SHARD,
            Ask::Write(Proposal {
                id,
                is_repeated: true,
                writes: Routed { catalog_version: 1, runs: runs.finish(), ..Routed::default() },
            }),
        )
        .await?
    {
        (_, Reply::Verdict(verdict)) => Ok(verdict),
        other => panic!("{other:?} is no verdict"),
    }
}

/// How many changes the log holds.
async fn changes(node: &Arc<Node>) -> u32 {
    node.ask(SHARD, Ask::Locate(None)).await.unwrap();
    let (mut from, mut count) = (1, 0);
    while let Some(commit) = commits(node.copy(SHARD).unwrap().records(from).await.unwrap()).unwrap().first() {
        (from, count) = (commit.index + 1, count + commit.runs.iter().map(|run| run.count).sum::<u32>());
    }
    count
}

#[tokio::test]
async fn a_repeated_write_gets_its_first_verdict_also_from_the_next_leader() {
    let disk = SimulatedDisk::default();
    let node = open(&disk).await;
    let condition = Some(Condition { if_none_match: Some(Tags::Any), ..Condition::default() });
    let create = [Write { condition, ..Write::new("k", Action::Put(b"1")) }];
    let (first, at_once) = tokio::join!(send(&node, 1, 1, &create), send(&node, 1, 1, &create));
    assert!(matches!(first, Ok(Verdict::Created(_))) && at_once == first);

    let node = open(&disk.after_power_cut(Loss::All)).await;
    assert_eq!((send(&node, 1, 1, &create).await, changes(&node).await), (first, 1));
    assert_eq!(send(&node, 2, 1, &create).await, Ok(Verdict::ConditionFailed));
}

#[tokio::test]
async fn a_straggler_is_refused_once_its_session_has_moved_on() {
    let node = open(&SimulatedDisk::default()).await;
    let put = |value| [Write::new("k", Action::Put(value))];
    send(&node, 2, 2, &put(b"2")).await.unwrap();
    assert_eq!((send(&node, 1, 1, &put(b"1")).await, changes(&node).await), (Err(ShardError::TimedOut(SHARD)), 1));
}

#[tokio::test]
async fn a_long_request_goes_on_from_where_the_last_leader_got_to() {
    let (disk, (cuts, after_cuts)) = (SimulatedDisk::default(), std::sync::mpsc::channel());
    let node = open(&disk).await;
    assert_eq!(changes(&node).await, 0);
    disk.observe(move |disk| drop(cuts.send(disk.after_power_cut(Loss::All))));
    let value = "1".repeat(600_000);
    let writes = vec![Write::new("k", Action::Put(value.as_bytes())); 4];
    send(&node, 1, 1, &writes).await.unwrap();

    let mut partial = 0;
    for disk in after_cuts.try_iter().collect::<Vec<_>>() {
        let node = open(&disk).await;
        partial += usize::from((1..4).contains(&changes(&node).await));
        send(&node, 1, 1, &writes).await.unwrap();
        assert_eq!(changes(&node).await, 4);
        node.close().await;
    }
    assert!(partial > 0);
}

#[tokio::test]
async fn a_shard_takes_writes_again_after_a_hand_over_that_no_copy_takes_up() {
    let node = open(&SimulatedDisk::default()).await;
    send(&node, 1, 1, &[Write::new("k", Action::Put(b"1"))]).await.unwrap();
    node.hand_over(&node.copy(SHARD).unwrap(), crate::id::CopyId(999)).await;
    assert!(matches!(send(&node, 2, 2, &[Write::new("k", Action::Put(b"2"))]).await, Ok(Verdict::Updated(_))));
}
