//! JSON as text. Values are checked and kept as written, never parsed into a tree, so that no field
//! moves and no number is rounded.

mod fields;
mod number;
mod patch;
mod scan;
mod walk;

use std::borrow::Cow;

pub use fields::{Field, Fields, fields};
pub use number::Number;
pub use patch::{merge_patch, patch_between};
pub use scan::Scanner;
pub use walk::{find, is_named, items, member, members};

pub const MAX_VALUE_BYTES: usize = 8 << 20;
pub const MAX_NESTING: u32 = 128;

/// Why a text is not a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("malformed JSON at byte {}: {cause}", .offset + 1)]
    Malformed { offset: usize, cause: &'static str },
    #[error("the value is nested deeper than the limit of 128")]
    TooDeep,
    #[error("the value is over the limit of 8 MiB")]
    TooLarge,
}

/// Checks that `text` is one value within the limits, and drops the white space between its tokens.
#[inline]
pub fn compact(text: &[u8]) -> Result<Cow<'_, [u8]>, JsonError> {
    let mut scanner = Scanner::new(text);
    let value = scanner.value()?;
    scanner.end()?;
    Ok(value)
}

/// Appends `text` as a JSON string.
#[inline]
pub fn append_string(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("a vector takes any string");
}

/// The key that a checked string or number stands for.
pub fn key_text(value: &[u8]) -> Option<String> {
    match value.first()? {
        b'-' | b'0'..=b'9' => Some(String::from_utf8_lossy(value).into_owned()),
        _ => unquote(value).map(Cow::into_owned),
    }
}

/// The text of a checked JSON string; none if it holds half of a surrogate pair.
#[inline]
pub fn unquote(quoted: &[u8]) -> Option<Cow<'_, str>> {
    let inner = quoted.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    match inner.contains(&b'\\') {
        true => serde_json::from_slice(quoted).ok().map(Cow::Owned),
        false => str::from_utf8(inner).ok().map(Cow::Borrowed),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn only_white_space_between_tokens_is_dropped() {
        let text =
            " { \"z\" : 12345678901234567890123 ,\r\n\t\"a\": [ 0.10, 1E+2 ], \"s\": \"a \\\" \\u00e9 東京\" }\n";
        let expected = r#"{"z":12345678901234567890123,"a":[0.10,1E+2],"s":"a \" \u00e9 東京"}"#;
        assert_eq!(compact(text.as_bytes()).unwrap(), expected.as_bytes());
    }

    #[test]
    fn an_error_names_its_place() {
        let error = |text: &[u8]| compact(text).unwrap_err().to_string();
        assert_eq!(error(b"{broken"), "malformed JSON at byte 2: expected a field name in double quotes");
        assert_eq!(error(b"[1,2"), "malformed JSON at byte 5: the text ends too soon");
        assert_eq!(error(b"1 2"), "malformed JSON at byte 3: more text follows the value");
        assert_eq!(error(b"\"caf\xe9\""), "malformed JSON at byte 5: the text is not UTF-8");
    }

    #[test]
    fn the_limits_are_exact() {
        let nested = |depth: usize| ["[".repeat(depth), "]".repeat(depth)].concat();
        assert!(compact(nested(128).as_bytes()).is_ok());
        assert_eq!(compact(nested(129).as_bytes()), Err(JsonError::TooDeep));
        let string = |length: usize| format!("\"{}\"", "x".repeat(length - 2));
        assert!(compact(string(MAX_VALUE_BYTES).as_bytes()).is_ok());
        assert_eq!(compact(string(MAX_VALUE_BYTES + 1).as_bytes()), Err(JsonError::TooLarge));
    }

    const TOKENS: &[&str] = &[
        "{",
        "}",
        "[",
        "]",
        ",",
        ":",
        " ",
        "\n",
        "\"",
        "\\",
        "\"a\"",
        "\"a\":",
        "\"long enough text é\"",
        "\\u00e9",
        "\\n",
        "0",
        "1",
        "-",
        ".",
        "e",
        "+",
        "true",
        "false",
        "null",
        "[]",
        "{}",
        "é",
    ];

    proptest! {
        #![proptest_config(Config { cases: 50_000, rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn the_scanner_accepts_exactly_what_serde_json_does(
            tokens in prop::collection::vec(prop::sample::select(TOKENS), 0..7),
            around in prop::sample::select(&[("", ""), ("[", "]"), ("{\"k\":", "}"), ("\"", "\"")][..]),
        ) {
            let text = [around.0, &tokens.concat(), around.1].concat();
            let ours = compact(text.as_bytes());
            prop_assert_eq!(ours.is_ok(), serde_json::from_str::<serde::de::IgnoredAny>(&text).is_ok(), "{}", text);
            if let (Ok(ours), Ok(theirs)) = (ours, serde_json::from_str::<serde_json::Value>(&text)) {
                prop_assert_eq!(serde_json::from_slice::<serde_json::Value>(&ours).unwrap(), theirs);
            }
        }
    }
}
