//! The real binary, driven from outside on loopback.
#![cfg(test)]

mod apply;
mod backup;
mod bad_links;
mod campaign;
mod clear;
mod cluster;
mod commands;
mod console;
mod continuous;
mod deltas;
mod entries;
mod filters;
mod harness;
mod kafka;
mod letters;
mod listeners;
mod monitoring;
mod orders;
mod overload;
mod placement;
mod prometheus;
mod queries;
mod queues;
mod recovery;
mod regions;
mod repair;
mod replication;
mod resolvers;
mod streams;
mod subscriptions;
mod tls;
mod tokens;
mod tombstones;
mod topologies;
