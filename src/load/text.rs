//! A file as clean text: UTF-8, with `\n` after every line, whatever it was saved as.

use std::io::{self, BufRead, ErrorKind, Read};

use tidegate_event::TextDecoder;
use tidegate_event::json::MAX_VALUE_BYTES;

const CHUNK_BYTES: u64 = 64 << 10;

/// Room for the largest value with generous indentation. It keeps an unclosed quote from swallowing a huge file.
const MAX_RECORD_BYTES: usize = 4 * MAX_VALUE_BYTES;

const NOT_UNICODE: &str = "the text is not UTF-8; name its encoding, as in --encoding windows-1252";

pub(super) struct Text<R> {
    source: R,
    decoder: TextDecoder,
    /// Decoded text, of which `start..end` is clean and unread. What follows is part of a character.
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// What ends the text once the buffer is read: the end of the file, or a fault.
    ending: Option<Result<(), String>>,
    last_byte: u8,
    line: u64,
    record_bytes: usize,
    is_exhausted: bool,
}

impl<R: Read> Text<R> {
    pub(super) fn new(source: R, decoder: TextDecoder) -> Self {
        let (buffer, start, end, ending, record_bytes, is_exhausted) = Default::default();
        Self { source, decoder, buffer, start, end, ending, last_byte: b'\n', line: 1, record_bytes, is_exhausted }
    }

    /// The number of the line that the next byte is on.
    pub(super) fn line(&self) -> u64 {
        self.line
    }

    /// Whether someone has asked for more after the last line.
    pub(super) fn is_exhausted(&self) -> bool {
        self.is_exhausted
    }

    pub(super) fn begin_record(&mut self) {
        self.record_bytes = 0;
    }

    /// Moves to the first line that is not blank, and gives its first byte that is not white space.
    pub(super) fn pass_blank_lines(&mut self) -> io::Result<Option<u8>> {
        loop {
            let text = self.fill_buf()?;
            let blank = text.len() - text.trim_ascii_start().len();
            let (first, is_end) = (text.get(blank).copied(), text.is_empty());
            let whole_lines = memchr::memrchr(b'\n', &text[..blank]).map_or(0, |at| at + 1);
            self.consume(if first.is_some() { whole_lines } else { blank });
            if first.is_some() || is_end {
                return Ok(first);
            }
        }
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut chunk = Vec::new();
        let is_last = (&mut self.source).take(CHUNK_BYTES).read_to_end(&mut chunk)? < CHUNK_BYTES as usize;
        let mut decoded = Vec::new();
        let outcome = self.decoder.decode(&chunk, is_last, &mut decoded).map_err(|fault| fault.to_string());
        self.buffer.drain(..self.end);
        for byte in decoded {
            match (std::mem::replace(&mut self.last_byte, byte), byte) {
                (b'\r', b'\n') => {}
                (_, b'\r') => self.buffer.push(b'\n'),
                _ => self.buffer.push(byte),
            }
        }
        if is_last && outcome.is_ok() && !matches!(self.last_byte, b'\r' | b'\n') {
            self.buffer.push(b'\n');
        }
        let fault = str::from_utf8(&self.buffer).err();
        (self.start, self.end) = (0, fault.map_or(self.buffer.len(), |fault| fault.valid_up_to()));
        self.ending = match fault.and_then(|fault| fault.error_len()) {
            Some(_) => Some(Err(NOT_UNICODE.into())),
            None => (is_last || outcome.is_err()).then_some(outcome),
        };
        Ok(())
    }
}

impl<R: Read> BufRead for Text<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.record_bytes > MAX_RECORD_BYTES {
            return Err(io::Error::other(
                "the record is over the limit of 8 MiB, or a quote or bracket is never closed",
            ));
        }
        while self.start == self.end && !self.is_exhausted {
            match &self.ending {
                None => self.refill()?,
                Some(Ok(())) => self.is_exhausted = true,
                Some(Err(fault)) => return Err(io::Error::new(ErrorKind::InvalidData, fault.clone())),
            }
        }
        Ok(&self.buffer[self.start..self.end])
    }

    fn consume(&mut self, count: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.buffer[self.start..][..count]).count() as u64;
        self.start += count;
        self.record_bytes += count;
    }
}

impl<R: Read> Read for Text<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}
