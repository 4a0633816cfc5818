//! The sending end of a link: it delivers a site's changes to one other site.
//!
//! Each shard has its own connection, so a large value holds up no other shard, and its own state machine
//! (`link`), which has no socket and no clock. `driver` gives it both.

mod backoff;
mod driver;
mod link;
mod sender;

pub use sender::run;
