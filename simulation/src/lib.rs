//! Two to five sites, with the shipped senders, receivers, merging, repair and upkeep, on one thread and in virtual
//! time. A seed decides the sites, the links, the writes and the faults, so a failure replays from it.

mod judge;
mod network;
mod plan;
mod story;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
pub use tidegate_conflict::sabotage::Sabotage;

/// How a seed went.
#[derive(Debug, PartialEq, Eq)]
pub struct Outcome {
    /// What was done, and when.
    pub transcript: Vec<String>,
    pub failure: Option<String>,
}

pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Outcome {
    Sabotage::plant(sabotage);
    fastrand::seed(seed);
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.expect("a runtime without I/O needs nothing").block_on(story::tell(seed))
    };
    catch_unwind(run).unwrap_or_else(|_| Outcome { transcript: Vec::new(), failure: Some("it panicked".into()) })
}

/// Runs the seeds on every core, and gives the failures in order. It stops once it has `enough` of them.
pub fn failures(seeds: Range<u64>, sabotage: Option<Sabotage>, enough: usize) -> Vec<(u64, String)> {
    let (next, found) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                for seed in taken.take_while(|seed| seeds.contains(seed) && found.lock().len() < enough) {
                    let failure = run(seed, sabotage).failure;
                    found.lock().extend(failure.map(|failure| (seed, failure)));
                }
            });
        }
    });
    let mut found = found.into_inner();
    found.sort();
    found
}
