//! Tidegate's vocabulary: names, keys, JSON values, hybrid time, entries and the changes made to them.
//!
//! Nothing here does I/O, and only [`Time::now`] reads a clock. The crate is internal to Tidegate;
//! programs should use `tidegate-client` or `tidegate-server`.

mod buffer;
mod change;
pub mod codec;
mod delta;
mod dot;
mod entry;
pub mod json;
mod key;
mod life;
mod line;
mod load;
mod marks;
mod name;
mod old;
mod overlap;
mod run;
mod simple;
mod tag;
mod text;
mod time;
mod tree;

pub use buffer::Buffer;
pub use change::{CLEAR_KEY, Change, Group, Op, Version};
pub use delta::Delta;
pub use dot::{Dot, Epoch, Vector};
pub use entry::{Body, Entry, EntryError, Extent, Outcome, Sibling, Siblings};
pub use key::{BUCKETS, Bucket, KeyError, check_key, colocation, key_tag};
pub use life::{Ending, Life, Presence};
pub use line::Line;
pub use load::Load;
pub use marks::Marks;
pub use name::{
    FunctionName, IndexName, ListenerName, MemberName, NameError, QueryName, RegionName, SiteName, SourceName,
    SubscriptionName, TokenName,
};
pub use run::{Audience, Context, ContextError, MAX_CLIENT_BYTES, MAX_META_BYTES, Run, RunsBuilder, Source};
pub use simple::Simple;
pub use tag::Tag;
pub use text::{TextDecoder, TextError, decode_text};
pub use time::{Clock, Time};
pub use tree::{Branch, Digests, FAN_OUT, LEAVES_PER_BUCKET, Leaf};
