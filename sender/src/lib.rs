//! The sending end of a link: it delivers a site's changes to one other site, and keeps the two in step.
//!
//! Each lane has its own connection, so a large value holds up no other shard, and its own state machine
//! (`link`), which has no socket and no clock. `driver` gives it both. On one more connection the sender's `envoy`
//! repairs what the remote site lacks, and tells it when it has everything.

mod audit;
mod dialler;
mod driver;
mod envoy;
mod error;
mod link;
mod meter;
mod pace;
mod packer;
mod peer;
mod repair;
mod replay;
mod sender;

pub use audit::Audit;
pub use dialler::{Dialler, Stream};
pub use error::LinkError;
pub use repair::{Difference, Lack, Purpose};
pub use replay::replay;
pub use sender::run;
