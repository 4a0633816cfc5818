//! An event as JSON, for streams and listeners alike.

use std::io::Write;

use crate::{Change, Context, Entry, Time, json};

/// An object that is being appended to a buffer.
pub struct Line<'a>(&'a mut Vec<u8>);

impl<'a> Line<'a> {
    /// Neither `id` nor `op` may need escaping.
    #[inline]
    pub fn begin(out: &'a mut Vec<u8>, id: &str, op: &str) -> Self {
        let mut line = Self(out);
        line.append(["{\"id\":\"", id, "\",\"op\":\"", op, "\""]);
        line
    }

    #[inline]
    pub fn text(&mut self, name: &str, text: &str) {
        self.append([",\"", name, "\":"]);
        json::append_string(self.0, text);
    }

    #[inline]
    pub fn json(&mut self, name: &str, json: Option<&[u8]>) {
        if let Some(json) = json {
            self.append([",\"", name, "\":"]);
            self.0.extend_from_slice(json);
        }
    }

    /// Says where, when and by whom the change was made that gave this entry.
    #[inline]
    pub fn credit(&mut self, context: &Context, change: &Change<'_>, entry: &Entry<'_>, committed: Time) {
        // An expiry has no author, and a repair can carry a destroy whose tombstone is gone.
        let author = entry.siblings.get(change.author as usize).map(|write| (write.dot.site, write.dot.time));
        let (site, time) = author.unwrap_or((context.source.via.as_str(), committed));
        self.text("site", site);
        let _ = write!(self.0, ",\"time\":\"{time}\"");
        if let Some(client) = &context.client {
            self.text("client", client);
        }
        self.json("meta", context.meta.as_deref().map(str::as_bytes));
        if let Some(id) = change.version.group.transaction() {
            let _ = write!(self.0, ",\"transaction\":\"{id:016x}\"");
        }
    }

    /// Marks the last line in `out` as the last of its transaction. Which one that is depends on the consumer's filter.
    pub fn end_transaction(out: &mut Vec<u8>) {
        if let Some(end) = out.iter().rposition(|byte| *byte == b'}') {
            out.splice(end..end, *b",\"last\":true");
        }
    }

    /// Ends the object, and its line.
    #[inline]
    pub fn end(mut self) {
        self.append(["}\n"]);
    }

    #[inline]
    fn append<const N: usize>(&mut self, parts: [&str; N]) {
        parts.iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
    }
}
