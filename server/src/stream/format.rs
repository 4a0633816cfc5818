//! How a stream's lines are framed.

use tidegate_event::Line;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Ndjson,
    /// With no `event:` field, so that a browser's `onmessage` gets every line.
    Sse,
}

impl Format {
    #[inline]
    pub(super) fn line(self, out: &mut Vec<u8>, id: &str, op: &str, fields: impl FnOnce(&mut Line<'_>)) {
        if self == Self::Sse {
            ["id: ", id, "\ndata: "].iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
        }
        let mut line = Line::begin(out, id, op);
        fields(&mut line);
        line.end();
        out.extend((self == Self::Sse).then_some(b'\n'));
    }
}
