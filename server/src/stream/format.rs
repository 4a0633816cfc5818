//! How a stream's lines are written.

use tidegate_event::codec::Malformed;
use tidegate_event::{Change, Context, Entry, Line, Time};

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
            format.line(out, StreamId::UNFINISHED, "snapshot", |line| {
                line.text("key", key);
                line.json("value", Some(value));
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
        self.line(out, id, op.as_str(), |line| {
            line.text("region", context.source.region.as_str());
            line.text("key", change.version.key);
            line.json("value", entry.value());
            line.json("old", change.old.value());
            line.credit(context, change, &entry, committed);
        });
        Ok(())
    }

    fn line(self, out: &mut Vec<u8>, id: &str, op: &str, fields: impl FnOnce(&mut Line<'_>)) {
        if self == Self::Sse {
            ["id: ", id, "\ndata: "].iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
        }
        let mut line = Line::begin(out, id, op);
        fields(&mut line);
        line.end();
        out.extend((self == Self::Sse).then_some(b'\n'));
    }
}
