//! Many writes for one request.

use std::borrow::Cow;

use serde::Serialize;
use tidegate_event::json;

use crate::Error;

/// Writes for [`Client::write`](crate::Client::write). Those to one key apply in order; the whole is not atomic.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) lines: Vec<u8>,
    writes: usize,
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a write of `value`. After an error the batch is as it was.
    pub fn put<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result<&mut Self, Error> {
        let mut value = serde_json::to_vec(value)?;
        // Raw JSON can span lines. A line break in it is always white space, since a string would escape it.
        value.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b' ');
        self.push(key, b",\"value\":", &value);
        Ok(self)
    }

    /// Adds a destroy.
    pub fn delete(&mut self, key: &str) -> &mut Self {
        self.push(key, b",\"op\":", b"\"destroy\"");
        self
    }

    /// Removes a key's value, and keeps the key.
    pub fn invalidate(&mut self, key: &str) -> &mut Self {
        self.push(key, b",\"op\":", b"\"invalidate\"");
        self
    }

    /// How many writes it holds.
    pub fn len(&self) -> usize {
        self.writes
    }

    /// Whether it holds none.
    pub fn is_empty(&self) -> bool {
        self.writes == 0
    }

    /// The size of its request.
    pub fn byte_len(&self) -> usize {
        self.lines.len()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.lines.split(|byte| *byte == b'\n').filter_map(|line| json::unquote(json::members(line).next()?.1))
    }

    pub(crate) fn push(&mut self, key: &str, field: &[u8], value: &[u8]) {
        self.lines.extend_from_slice(b"{\"key\":");
        json::append_string(&mut self.lines, key);
        [field, value, b"}\n"].into_iter().for_each(|part| self.lines.extend_from_slice(part));
        self.writes += 1;
    }
}

#[cfg(test)]
mod tests {
    use serde_json::value::RawValue;

    use super::*;

    #[test]
    fn each_write_is_one_line_whatever_it_holds() {
        let mut batch = Batch::new();
        batch.put("a\n\"", &RawValue::from_string("[0.10,\n\"\\n\"]".into()).unwrap()).unwrap();
        batch.delete("b");
        let expected = [r#"{"key":"a\n\"","value":[0.10, "\n"]}"#, r#"{"key":"b","op":"destroy"}"#];
        assert_eq!(str::from_utf8(&batch.lines).unwrap().lines().collect::<Vec<_>>(), expected);
    }
}
