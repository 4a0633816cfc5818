//! Runs the simulation over many seeds, or replays one.

use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use tidegate_simulation::Sabotage;

#[derive(Clone, Copy, ValueEnum)]
enum Fault {
    DiscardLosers,
    DropEarly,
    IgnoreMarks,
}

/// Simulates linked sites under faults, and checks that they converge.
#[derive(Parser)]
struct Arguments {
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// The first of them
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// Run this seed alone, and print what happens
    #[arg(long, value_name = "SEED")]
    replay: Option<u64>,
    /// Break the shipped code on purpose
    #[arg(long)]
    sabotage: Option<Fault>,
}

fn main() -> ExitCode {
    let Arguments { seeds, from, replay, sabotage } = Arguments::parse();
    let sabotage = sabotage.map(|fault| match fault {
        Fault::DiscardLosers => Sabotage::DiscardLosers,
        Fault::DropEarly => Sabotage::DropEarly,
        Fault::IgnoreMarks => Sabotage::IgnoreMarks,
    });
    let failures = match replay {
        Some(seed) => {
            let outcome = tidegate_simulation::run(seed, sabotage);
            outcome.transcript.iter().for_each(|line| println!("{line}"));
            Vec::from_iter(outcome.failure.map(|failure| (seed, failure)))
        }
        None => tidegate_simulation::failures(from..from.saturating_add(seeds), sabotage, usize::MAX),
    };
    failures.iter().for_each(|(seed, failure)| println!("seed {seed}: {failure}"));
    println!("{} of {} seeds failed", failures.len(), replay.map_or(seeds, |_| 1));
    if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
