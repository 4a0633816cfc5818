//! The real binary, driven from outside on loopback.
#![cfg(test)]

mod commands;
mod entries;
mod harness;
mod recovery;
mod replication;
mod streams;
