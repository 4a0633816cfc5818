//! How members talk: one connection each way between two members, which all shards and requests share.

mod connection;
mod message;
mod peers;

pub(crate) use connection::{Connection, accept};
pub(crate) use message::{Ask, Call, CopyReport, Greeting, Probe, RaftCall, RaftReply, Reply, Report, Step, unpack};
pub(crate) use peers::Peers;
