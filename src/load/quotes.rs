//! Holds CSV to its rule for quotes. The `csv` crate accepts any text, so a stray quote would silently swallow rows.

use std::io::{self, BufRead, Read};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    CellStart,
    Bare,
    Quoted,
    /// After a quote within a quoted cell: it either ends the cell, or is the first of a pair.
    AfterQuote,
}

/// Passes text on up to the first quoted cell that is followed by more than a separator.
pub(super) struct Quotes<R> {
    pub(super) text: R,
    separator: u8,
    /// Spaces before a cell and after a closing quote are dropped, so that the quotes still count.
    is_padded: bool,
    place: Place,
}

impl<R> Quotes<R> {
    pub(super) fn new(text: R, separator: u8, is_padded: bool) -> Self {
        Self { text, separator, is_padded, place: Place::CellStart }
    }
}

impl<R: BufRead> Read for Quotes<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let (mut read, mut written) = (0, 0);
            let text = self.text.fill_buf()?;
            for &byte in text.iter().take(out.len()) {
                self.place = match (self.place, byte) {
                    (Place::Quoted, b'"') => Place::AfterQuote,
                    (Place::Quoted, _) | (Place::CellStart | Place::AfterQuote, b'"') => Place::Quoted,
                    _ if byte == self.separator || byte == b'\n' => Place::CellStart,
                    (Place::CellStart | Place::AfterQuote, b' ') if self.is_padded => {
                        read += 1;
                        continue;
                    }
                    (Place::AfterQuote, _) if written > 0 => break,
                    (Place::AfterQuote, _) => {
                        return Err(io::Error::other(
                            "text follows a closing quote; is a quote left open, or not doubled?",
                        ));
                    }
                    (Place::CellStart | Place::Bare, _) => Place::Bare,
                };
                out[written] = byte;
                (read, written) = (read + 1, written + 1);
            }
            self.text.consume(read);
            if written > 0 || read == 0 {
                return Ok(written);
            }
        }
    }
}
