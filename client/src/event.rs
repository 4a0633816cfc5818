//! The lines of dumps and event streams.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

/// A key and its value.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: String,
    /// The value, as written.
    pub value: Box<RawValue>,
}

/// Where an event stream begins.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With the next change.
    #[default]
    Now,
    /// With the region's entries, followed by every change after them.
    Snapshot,
    /// Just after the line that had this [`id`](Event::id).
    After(String),
}

/// What a line of an event stream says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Op {
    /// The key has a value, and had none.
    Create,
    /// The key has a new value.
    Update,
    /// The key has no value any more.
    Destroy,
    /// The key has no value any more, because of its age or by eviction.
    Expire,
    /// The key has no value any more, and is kept.
    Invalidate,
    /// An entry of the region's state at the start of the stream, or after a reset.
    Snapshot,
    /// The stream has caught up.
    Live,
    /// Events are lost: forget all that the stream has said. A snapshot follows.
    Reset,
    /// Forget all that the stream has said. If the region was cleared, a snapshot follows of any entries that are
    /// left; if it was destroyed, a stream that is not durable ends. On a subscription it is about its `region` alone.
    Clear,
    /// Nothing has happened for a while.
    Heartbeat,
    /// A continuous query has no result for a value, which is therefore not among its results.
    Error,
    /// The stream has been closed or taken over, and should not be opened again.
    Closed,
    /// The client has lost its connection, for the reason in `detail`, and is making another.
    Disconnected,
    /// It has one again. The events that were missed follow, and then [`Live`](Self::Live).
    Reconnected,
    /// An op that a later release has added.
    #[serde(other)]
    Unknown,
}

/// One line of an event stream, or one event for a listener. Which fields it has depends on its `op`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// Resumes a stream just after this line. For a listener, it names the event.
    pub id: String,
    /// What happened.
    pub op: Op,
    /// Under a filter, `op` tells how the set of matching entries has changed, and this is the write's own op.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<Op>,
    /// The name of the subscription's query that it is for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub query: Option<String>,
    /// The region of the change.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
    /// The key of the entry.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The entry's value. JSON's `null` is a value.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    /// In place of the value on a stream of keys only, the tag of its version.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub etag: Option<String>,
    /// A JSON Merge Patch that makes the new value of the last, in place of the value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub patch: Option<Box<RawValue>>,
    /// The value that it replaced at this site.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub old: Option<Box<RawValue>>,
    /// The site at which the write was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// When it was made there, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// The name that the writer gave itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    /// The context that the writer attached.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub meta: Option<Box<RawValue>>,
    /// The id that the events of one transaction share, at every site.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction: Option<String>,
    /// Whether it is the last event of its transaction that this consumer gets.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub last: bool,
    /// The cause of an error, or why the stream was closed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
    /// Whether a listener may have had this event before, with the same id.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub possible_duplicate: bool,
    /// Whether another line of the same change follows.
    #[serde(default, skip_serializing)]
    pub(crate) more: bool,
}

impl Event {
    /// The id that resumes with a reset.
    pub(crate) const NO_POSITION: &str = "AAAAAAAAAAAAAAA";

    /// One that the client makes itself.
    pub(crate) fn notice(id: &str, op: Op, detail: Option<String>) -> Self {
        serde_json::from_value(serde_json::json!({ "id": id, "op": op, "detail": detail }))
            .expect("no other field is required")
    }
}

/// serde would read `null` as an absent field.
pub(crate) fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Box<RawValue>>, D::Error> {
    Box::deserialize(deserializer).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_null_value_is_not_an_absent_one_and_later_additions_are_tolerated() {
        let event: Event = serde_json::from_str(r#"{"id":"x","op":"levitate","value":null,"height":3}"#).unwrap();
        assert_eq!((event.op, event.value.unwrap().get(), event.old.is_none()), (Op::Unknown, "null", true));
    }
}
