//! Shards on a simulated disk.
#![cfg(test)]

mod capacity;
mod power_cuts;
mod site;
