//! Turns files as people save them into UTF-8.

use std::borrow::Cow;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Why bytes cannot be read as text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TextError {
    #[error("the text is not valid {0}")]
    Invalid(&'static str),
    #[error("the text is UTF-32; save it as UTF-8")]
    Utf32,
    #[error("{0:?} is not a known encoding; try windows-1252, iso-8859-2 or shift_jis")]
    UnknownEncoding(String),
}

enum State {
    /// The first bytes, until there are enough to tell the encoding by.
    Sniffing(Vec<u8>),
    Utf8,
    Decoding(Box<Decoder>),
}

/// Decodes a stream that is UTF-8 or UTF-16, with or without a byte-order mark.
///
/// UTF-8 passes through unchecked, since whoever parses it can name the line of a bad byte.
pub struct TextDecoder {
    state: State,
    unmarked: &'static Encoding,
}

impl Default for TextDecoder {
    fn default() -> Self {
        Self { state: State::Sniffing(Vec::new()), unmarked: UTF_8 }
    }
}

impl TextDecoder {
    /// Reads text without a byte-order mark in the encoding that has this WHATWG label.
    pub fn with_encoding(label: &str) -> Result<Self, TextError> {
        let unmarked = Encoding::for_label_no_replacement(label.as_bytes());
        Ok(Self { unmarked: unmarked.ok_or_else(|| TextError::UnknownEncoding(label.into()))?, ..Self::default() })
    }

    /// Whether the next chunk is the same once decoded, and so can be used in place of that.
    pub fn passes(&mut self, chunk: &[u8]) -> bool {
        let is_first = matches!(&self.state, State::Sniffing(start) if start.is_empty());
        if is_first && chunk.len() >= 4 && self.unmarked == UTF_8 && sniff(chunk) == Ok(None) {
            self.state = State::Utf8;
        }
        matches!(self.state, State::Utf8)
    }

    /// Appends the next chunk to `out`. After an error, `out` holds all the text before the fault.
    pub fn decode(&mut self, chunk: &[u8], last: bool, out: &mut Vec<u8>) -> Result<(), TextError> {
        match &mut self.state {
            State::Utf8 => out.extend_from_slice(chunk),
            State::Sniffing(start) => {
                let (head, rest) = chunk.split_at(chunk.len().min(4 - start.len()));
                start.extend_from_slice(head);
                if start.len() == 4 || last {
                    let start = std::mem::take(start);
                    let (encoding, mark) = sniff(&start)?.unwrap_or((self.unmarked, 0));
                    self.state = match encoding == UTF_8 {
                        true => State::Utf8,
                        false => State::Decoding(Box::new(encoding.new_decoder_without_bom_handling())),
                    };
                    self.decode(&start[mark..], false, out)?;
                    self.decode(rest, last, out)?;
                }
            }
            State::Decoding(decoder) => {
                let room = decoder.max_utf8_buffer_length_without_replacement(chunk.len()).unwrap_or(0);
                let mut text = String::with_capacity(room);
                let (result, _) = decoder.decode_to_string_without_replacement(chunk, &mut text, last);
                out.extend_from_slice(text.as_bytes());
                if result != DecoderResult::InputEmpty {
                    return Err(TextError::Invalid(decoder.encoding().name()));
                }
            }
        }
        Ok(())
    }
}

/// The encoding that the first bytes show, and the length of its mark.
fn sniff(start: &[u8]) -> Result<Option<(&'static Encoding, usize)>, TextError> {
    Ok(match start {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, _, _, ..] => return Err(TextError::Utf32),
        [1..=0xff, 0, ..] => Some((UTF_16LE, 0)),
        [0, 1..=0xff, ..] => Some((UTF_16BE, 0)),
        _ => Encoding::for_bom(start),
    })
}

/// A whole text, as [`TextDecoder`] reads it.
pub fn decode_text(bytes: &[u8]) -> Result<Cow<'_, [u8]>, TextError> {
    if sniff(bytes)?.is_none() {
        return Ok(Cow::Borrowed(bytes));
    }
    let mut out = Vec::new();
    TextDecoder::default().decode(bytes, true, &mut out)?;
    Ok(Cow::Owned(out))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "{\"city\":\"東京 😀\"}\r\n";

    #[test]
    fn every_unicode_form_reads_alike_however_it_is_chunked() {
        let marked = format!("\u{feff}{TEXT}");
        let little = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
        let big = |text: &str| text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
        for form in [TEXT.into(), marked.clone().into(), little(TEXT), little(&marked), big(TEXT), big(&marked)] {
            assert_eq!(decode_text(&form).unwrap(), TEXT.as_bytes());
            for size in 1..8 {
                let (mut decoder, mut out) = (TextDecoder::default(), Vec::new());
                form.chunks(size).for_each(|chunk| decoder.decode(chunk, false, &mut out).unwrap());
                decoder.decode(&[], true, &mut out).unwrap();
                assert_eq!(out, TEXT.as_bytes());
            }
        }
    }

    #[test]
    fn a_code_page_is_read_when_it_is_named() {
        let mut out = Vec::new();
        TextDecoder::with_encoding("windows-1252").unwrap().decode(b"caf\xe9", true, &mut out).unwrap();
        assert_eq!(out, "café".as_bytes());
    }

    #[test]
    fn broken_utf_16_and_utf_32_are_refused() {
        assert_eq!(decode_text(&[0xff, 0xfe, b'a', 0, 0, 0xd8]), Err(TextError::Invalid("UTF-16LE")));
        assert_eq!(decode_text(&[0xff, 0xfe, 0, 0, b'a', 0, 0, 0]), Err(TextError::Utf32));
    }
}
