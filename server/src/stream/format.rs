//! How a stream's lines are written.

use std::io::Write;

use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Context, Entry, Time, json};

use super::StreamId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Ndjson,
    /// With no `event:` field, so that a browser's `onmessage` gets every line.
    Sse,
}

impl Format {
    /// A line that is not about an entry.
    pub(super) fn marker(self, out: &mut Vec<u8>, id: &str, op: &str) {
        self.line(out, id, op, |_| {});
    }

    pub(super) fn snapshot(self) -> fn(&mut Vec<u8>, &str, &[u8]) {
        fn line(format: Format, out: &mut Vec<u8>, key: &str, value: &[u8]) {
            format.line(out, StreamId::UNFINISHED, "snapshot", |out| {
                text(out, "key", key);
                field(out, "value", Some(value));
            });
        }
        match self {
            Self::Ndjson => |out, key, value| line(Self::Ndjson, out, key, value),
            Self::Sse => |out, key, value| line(Self::Sse, out, key, value),
        }
    }

    /// Nothing is written for a change that readers cannot see.
    pub(super) fn event(
        self,
        out: &mut Vec<u8>,
        id: &str,
        committed: Time,
        context: &Context,
        change: &Change<'_>,
    ) -> Result<(), Malformed> {
        let (Some(op), entry) = (change.op, Entry::decode(change.version.entry)?) else { return Ok(()) };
        // A repair can carry a destroy whose tombstone is gone, and with it where and when that was made.
        let author = entry.siblings.get(change.author as usize).map(|write| (write.dot.site, write.dot.time));
        let (site, time) = author.unwrap_or((context.source.via.as_str(), committed));
        self.line(out, id, op.as_str(), |out| {
            text(out, "region", context.source.region.as_str());
            text(out, "key", change.version.key);
            field(out, "value", entry.value());
            field(out, "old", change.old.value());
            text(out, "site", site);
            let _ = write!(out, ",\"time\":\"{time}\"");
            if let Some(client) = &context.client {
                text(out, "client", client);
            }
            field(out, "meta", context.meta.as_deref().map(str::as_bytes));
        });
        Ok(())
    }

    fn line(self, out: &mut Vec<u8>, id: &str, op: &str, fields: impl FnOnce(&mut Vec<u8>)) {
        if self == Self::Sse {
            append(out, ["id: ", id, "\ndata: "]);
        }
        append(out, ["{\"id\":\"", id, "\",\"op\":\"", op, "\""]);
        fields(out);
        append(out, [if self == Self::Sse { "}\n\n" } else { "}\n" }]);
    }
}

fn append<const N: usize>(out: &mut Vec<u8>, parts: [&str; N]) {
    parts.iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
}

fn text(out: &mut Vec<u8>, name: &str, text: &str) {
    append(out, [",\"", name, "\":"]);
    json::append_string(out, text);
}

fn field(out: &mut Vec<u8>, name: &str, json: Option<&[u8]>) {
    if let Some(json) = json {
        append(out, [",\"", name, "\":"]);
        out.extend_from_slice(json);
    }
}
