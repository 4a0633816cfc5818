//! Cuts the power after every write, sync and rename that a site makes, and reopens what is left.

use std::sync::{Arc, Mutex, mpsc};

use tidegate_queue::disk::{Loss, SimulatedDisk};

use crate::site::{Entries, dump, open, settings, wait_for, write};

/// So small that the workload rolls segments, checkpoints, evicts and reclaims several times.
const MEMORY: u64 = 48 << 10;
const MAX_BACKLOG: u64 = 32 << 10;

/// What the writer knows at some moment.
#[derive(Clone, Default)]
struct Knowledge {
    acknowledged: Entries,
    acknowledged_changes: u64,
    in_doubt: Vec<(String, Option<String>)>,
}

async fn workload(disk: SimulatedDisk, knowledge: Arc<Mutex<Knowledge>>) {
    let mut dice = fastrand::Rng::with_seed(7);
    for life in 0..2 {
        let cluster = open(&disk, settings(MEMORY, MAX_BACKLOG)).await.unwrap();
        for round in 0..16 {
            let value = |dice: &mut fastrand::Rng| format!("\"{life}-{round}-{}\"", "x".repeat(dice.usize(..400)));
            let changes: Vec<_> = (0..dice.usize(1..9))
                .map(|_| (format!("k{}", dice.u8(..60)), (dice.u8(..6) > 0).then(|| value(&mut dice))))
                .collect();
            knowledge.lock().unwrap().in_doubt = changes.clone();
            write(&cluster, &changes).await.unwrap();
            let mut known = knowledge.lock().unwrap();
            for (key, value) in std::mem::take(&mut known.in_doubt) {
                let changed = match value {
                    Some(value) => known.acknowledged.insert(key, value).is_some() | true,
                    None => known.acknowledged.remove(&key).is_some(),
                };
                known.acknowledged_changes += u64::from(changed);
            }
        }
        if life == 1 {
            let first_segment = |(path, _): &(std::path::PathBuf, u64)| path.ends_with("00000000000000000000.log");
            wait_for("a segment is reclaimed", || disk.files().iter().filter(|file| first_segment(file)).count() < 3)
                .await;
        }
        cluster.close().await;
    }
}

async fn check(disk: &SimulatedDisk, known: &Knowledge, cut: &str) {
    let cluster = open(disk, settings(MEMORY, MAX_BACKLOG)).await.unwrap_or_else(|error| panic!("{cut}: {error}"));
    let found = dump(&cluster).await;
    for key in found.keys().chain(known.acknowledged.keys()) {
        let in_doubt = known.in_doubt.iter().any(|(other, value)| other == key && value.as_ref() == found.get(key));
        assert!(in_doubt || found.get(key) == known.acknowledged.get(key), "{cut}: {key} is {:?}", found.get(key));
    }
    let queued = cluster.shards().queue_status().await.pop_first().unwrap().1.pending.unwrap();
    let possible = known.acknowledged_changes..=known.acknowledged_changes + known.in_doubt.len() as u64;
    assert!(possible.contains(&queued), "{cut}: {queued} changes are queued, not {possible:?}");
    write(&cluster, &[("after".into(), Some("1".into()))]).await.unwrap_or_else(|error| panic!("{cut}: {error}"));
    cluster.close().await;
}

#[test]
fn no_power_cut_loses_an_acknowledged_write_or_keeps_the_site_from_starting() {
    let (disk, knowledge) = (SimulatedDisk::default(), Arc::<Mutex<Knowledge>>::default());
    let (cuts, after_cuts) = mpsc::sync_channel(4);
    let (known, mut operation) = (knowledge.clone(), 0);
    disk.observe(move |disk| {
        operation += 1;
        for loss in [Loss::All, Loss::Some(operation)] {
            let known = known.lock().unwrap().clone();
            let _ = cuts.send((format!("operation {operation}, {loss:?}"), known, disk.after_power_cut(loss)));
        }
    });
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let writer = std::thread::spawn(move || {
        runtime().block_on(workload(disk.clone(), knowledge));
        disk.observe(|_| {});
    });
    let after_cuts = Mutex::new(after_cuts);
    let next = || after_cuts.lock().unwrap().recv().ok();
    let check_some = || {
        let runtime = runtime();
        std::iter::from_fn(next).inspect(|(cut, known, disk)| runtime.block_on(check(disk, known, cut))).count()
    };
    let checked: usize = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(check_some)).into_iter().map(|checker| checker.join().unwrap()).sum()
    });
    writer.join().unwrap();
    assert!(checked > 1_000, "only {checked} cuts");
}
