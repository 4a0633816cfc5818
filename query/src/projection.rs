//! `select`: keeping some fields of a value, exactly as they were written.

use std::collections::BTreeMap;

use tidegate_event::json;

use crate::{SyntaxError, parse};

/// The fields to keep. One with none of its own is kept whole.
#[derive(Clone, Debug, Default)]
pub struct Projection(BTreeMap<String, Projection>);

impl Projection {
    /// Reads paths such as `id, customer.name`.
    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        let (mut paths, mut root) = (parse::paths(text)?, Self::default());
        // A shorter path keeps all that a longer one would.
        paths.sort_by_key(|path| std::cmp::Reverse(path.len()));
        for path in paths {
            path.into_iter().fold(&mut root, |within, name| within.0.entry(name).or_default()).0.clear();
        }
        Ok(root)
    }

    /// A path goes through each item of an array. What has no fields, such as a number, is left out, or as the
    /// whole value becomes `{}`.
    pub(crate) fn append(&self, value: &[u8], out: &mut Vec<u8>) {
        let (start, is_array) = (out.len(), value.starts_with(b"["));
        let separate = |out: &mut Vec<u8>| out.extend((out.len() > start + 1).then_some(b','));
        out.push(if is_array { b'[' } else { b'{' });
        for item in json::items(value).filter(|item| has_fields(item)) {
            separate(out);
            self.append(item, out);
        }
        for (quoted, value) in json::members(value) {
            let Some(kept) = json::unquote(quoted).and_then(|name| self.0.get(&*name)) else { continue };
            if kept.0.is_empty() || has_fields(value) {
                separate(out);
                out.extend_from_slice(quoted);
                out.push(b':');
                if kept.0.is_empty() { out.extend_from_slice(value) } else { kept.append(value, out) }
            }
        }
        out.push(if is_array { b']' } else { b'}' });
    }
}

fn has_fields(value: &[u8]) -> bool {
    matches!(value.first(), Some(b'{' | b'['))
}
