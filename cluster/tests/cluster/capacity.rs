//! A disk that fills up or fails, and a log that must not outgrow its limit.

use std::path::Path;

use tidegate_cluster::{Consistency, ShardError};
use tidegate_queue::disk::{Disk, Loss, SimulatedDisk};
use tidegate_queue::{Consumer, QueueKind, Supply};

use crate::site::{Entries, dump, open, region, settings, wait_for, write};

const MIB: u64 = 1 << 20;

fn hundred_from(first: usize) -> Vec<(String, Option<String>)> {
    (first..first + 100).map(|n| (format!("k{n}"), Some(format!("\"{n}{}\"", "x".repeat(1_000))))).collect()
}

fn entries(changes: Vec<(String, Option<String>)>) -> impl Iterator<Item = (String, String)> {
    changes.into_iter().map(|(key, value)| (key, value.unwrap()))
}

#[tokio::test]
async fn a_full_disk_refuses_writes_loses_nothing_and_takes_writes_again_once_it_has_room() {
    let disk = SimulatedDisk::default();
    disk.set_capacity(24 * MIB);
    let (cluster, mut acknowledged) = (open(&disk, settings(4 * MIB, 1 << 30)).await.unwrap(), Entries::new());
    let refusal = loop {
        let changes = hundred_from(acknowledged.len());
        match write(&cluster, &changes).await {
            Ok(()) => acknowledged.extend(entries(changes)),
            Err(refusal) => break refusal,
        }
    };
    assert!(matches!(refusal, ShardError::DiskFull { .. }) && acknowledged.len() > 1_000, "{refusal}");
    assert!(cluster.get(&region(), "k0", Consistency::Linearizable).await.unwrap().is_some());
    cluster.close().await;
    drop(cluster);

    let cluster = open(&disk, settings(4 * MIB, 1 << 30)).await.unwrap();
    let found = dump(&cluster).await;
    assert!(acknowledged.iter().all(|(key, value)| found.get(key) == Some(value)));
    disk.set_capacity(1 << 30);
    write(&cluster, &hundred_from(acknowledged.len())).await.unwrap();
}

#[tokio::test]
async fn a_failed_sync_stops_the_shard_and_is_never_acknowledged() {
    let disk = SimulatedDisk::default();
    let cluster = open(&disk, settings(4 * MIB, 1 << 30)).await.unwrap();
    write(&cluster, &hundred_from(0)).await.unwrap();
    disk.fail_syncs();
    let error = write(&cluster, &hundred_from(100)).await.unwrap_err().to_string();
    assert!(error.contains("has stopped: cannot sync /data/shard-"), "{error}");
    assert!(matches!(cluster.readiness(), Err(ShardError::Stopped { .. })));
    assert!(cluster.get(&region(), "k0", Consistency::Linearizable).await.is_err());
    cluster.close().await;

    let cluster = open(&disk.after_power_cut(Loss::All), settings(4 * MIB, 1 << 30)).await.unwrap();
    assert_eq!(dump(&cluster).await, entries(hundred_from(0)).collect());
}

#[tokio::test]
async fn a_queue_that_never_moves_holds_no_more_log_than_the_limit_and_is_told_so() {
    let disk = SimulatedDisk::default();
    let cluster = open(&disk, settings(MIB, 2 * MIB)).await.unwrap();
    for round in 0..100 {
        write(&cluster, &hundred_from(round * 100)).await.unwrap();
    }
    let log_bytes = || {
        let logs = disk.files().into_iter().filter(|(path, _)| path.extension().is_some_and(|ending| ending == "log"));
        logs.map(|(_, length)| length).sum::<u64>()
    };
    wait_for("the log shrinks", || log_bytes() < 5 * MIB / 2).await;
    assert!(log_bytes() >= 2 * MIB);
    for queue in cluster.shards().led_queues(QueueKind::Sender).into_iter().take(2) {
        let (mut feed, mut openings) = queue.open().await;
        let dispatcher = feed.dispatcher(Consumer::Site, vec![openings.remove(0).mark], 1).unwrap();
        feed.follow(&dispatcher, false, &Default::default()).unwrap();
        assert!(matches!(feed.next().await.unwrap(), (0, Supply::Gone)));
    }
    assert_eq!(dump(&cluster).await.len(), 10_000);
}

#[tokio::test]
async fn a_data_folder_that_has_lost_a_file_is_refused_rather_than_served_empty() {
    let disk = SimulatedDisk::default();
    let cluster = open(&disk, settings(4 * MIB, 1 << 30)).await.unwrap();
    write(&cluster, &hundred_from(0)).await.unwrap();
    cluster.close().await;
    for file in [
        "/data/site",
        "/data/shard-1/checkpoint.redb",
        "/data/shard-1/raft-state",
        "/data/shard-1/00000000000000000000.log",
    ] {
        let disk = disk.after_power_cut(Loss::None);
        disk.remove(Path::new(file)).unwrap();
        let error = open(&disk, settings(4 * MIB, 1 << 30)).await.unwrap_err().to_string();
        assert!(error.contains(file), "{error}");
    }
}
