//! The real binary, driven from outside on loopback.
#![cfg(test)]

mod campaign;
mod cluster;
mod commands;
mod entries;
mod harness;
mod placement;
mod recovery;
mod regions;
mod replication;
mod streams;
