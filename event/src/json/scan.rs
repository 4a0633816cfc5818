//! A JSON checker (RFC 8259) that finds white space and nesting in the same pass.
//!
//! Every value goes through it at every site, and a general parser would need two more passes for these.

use std::borrow::Cow;

use super::{JsonError, MAX_NESTING, MAX_VALUE_BYTES};

/// A reading position in JSON text.
#[derive(Clone, Copy)]
pub struct Scanner<'a> {
    text: &'a [u8],
    at: usize,
    /// White space passed so far.
    spaces: usize,
}

impl<'a> Scanner<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, at: 0, spaces: 0 }
    }

    /// The next value, without white space between its tokens.
    pub fn value(&mut self) -> Result<Cow<'a, [u8]>, JsonError> {
        self.peek();
        let (start, spaces) = (self.at, self.spaces);
        self.pass_value()?;
        let (value, spaces) = (&self.text[start..self.at], self.spaces - spaces);
        if value.len() - spaces > MAX_VALUE_BYTES {
            return Err(JsonError::TooLarge);
        }
        Ok(if spaces == 0 { Cow::Borrowed(value) } else { Cow::Owned(without_spaces(value)) })
    }

    /// Reads an object. `field` gets each name, still quoted, and must read the value that follows.
    #[inline]
    pub fn object<E: From<JsonError>>(
        &mut self,
        mut field: impl FnMut(&mut Self, &'a [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        self.expect(b'{', "expected an object")?;
        if self.eat(b'}') {
            return Ok(());
        }
        loop {
            let name = self.pass_name()?;
            field(self, name)?;
            if !self.eat(b',') {
                return Ok(self.expect(b'}', "expected a comma or a closing brace")?);
            }
        }
    }

    /// Checks that only white space is left.
    #[inline]
    pub fn end(&mut self) -> Result<(), JsonError> {
        self.peek().map_or(Ok(()), |_| Err(self.fault("more text follows the value")))
    }

    /// It works on a copy, with all of its steps inlined, so that the position stays in a register.
    fn pass_value(&mut self) -> Result<(), JsonError> {
        // For each level that is open, a bit that says whether it is an object.
        let (mut here, mut depth, mut objects) = (*self, 0, 0_u128);
        const { assert!(MAX_NESTING <= u128::BITS) };
        loop {
            if objects & 1 == 1 {
                here.pass_name()?;
            }
            match here.peek() {
                Some(b'"') => {
                    here.at += 1;
                    here.pass_string()?;
                }
                Some(b'-' | b'0'..=b'9') => here.pass_number()?,
                Some(b'{' | b'[') if depth == MAX_NESTING => return Err(JsonError::TooDeep),
                Some(opening @ (b'{' | b'[')) => {
                    here.at += 1;
                    if !here.eat(if opening == b'{' { b'}' } else { b']' }) {
                        (depth, objects) = (depth + 1, objects << 1 | u128::from(opening == b'{'));
                        continue;
                    }
                }
                _ => here.pass_word()?,
            }
            while depth > 0 && !here.eat(b',') {
                match objects & 1 {
                    1 => here.expect(b'}', "expected a comma or a closing brace")?,
                    _ => here.expect(b']', "expected a comma or a closing bracket")?,
                }
                (depth, objects) = (depth - 1, objects >> 1);
            }
            if depth == 0 {
                *self = here;
                return Ok(());
            }
        }
    }

    /// Passes a field's name and its colon, and gives the name, still quoted.
    #[inline(always)]
    fn pass_name(&mut self) -> Result<&'a [u8], JsonError> {
        self.expect(b'"', "expected a field name in double quotes")?;
        let start = self.at - 1;
        self.pass_string()?;
        let name = &self.text[start..self.at];
        self.expect(b':', "expected a colon").map(|()| name)
    }

    #[inline(always)]
    fn pass_word(&mut self) -> Result<(), JsonError> {
        self.at += match self.rest() {
            [b't', b'r', b'u', b'e', ..] | [b'n', b'u', b'l', b'l', ..] => 4,
            [b'f', b'a', b'l', b's', b'e', ..] => 5,
            _ => return Err(self.fault("expected a value")),
        };
        Ok(())
    }

    /// Passes the rest of a string whose opening quote has been read.
    #[inline(always)]
    fn pass_string(&mut self) -> Result<(), JsonError> {
        loop {
            self.pass_plain_text();
            match self.rest() {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(());
                }
                [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => self.at += 2,
                [b'\\', b'u', rest @ ..] if rest.get(..4).is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit)) => {
                    self.at += 6;
                }
                [b'\\', ..] => return Err(self.fault("not a valid escape")),
                [0x80..=0xff, ..] => self.at = self.after_non_ascii()?,
                [0x20..=0x7f, ..] => self.at += 1,
                _ => return Err(self.fault("a control character in a string must be escaped")),
            }
        }
    }

    /// Passes ASCII that means nothing special in a string, eight bytes at a time.
    #[inline(always)]
    fn pass_plain_text(&mut self) {
        const ONES: u64 = u64::MAX / 255;
        while let Some(word) = self.rest().first_chunk().copied().map(u64::from_le_bytes) {
            // Subtracting borrows from a byte's top bit exactly when the byte is less than what is subtracted.
            let equal_to = |byte: u8| (word ^ (ONES * u64::from(byte))).wrapping_sub(ONES);
            let special = (word | word.wrapping_sub(ONES * 0x20) | equal_to(b'"') | equal_to(b'\\')) & (ONES << 7);
            if special != 0 {
                self.at += special.trailing_zeros() as usize / 8;
                return;
            }
            self.at += 8;
        }
    }

    fn after_non_ascii(mut self) -> Result<usize, JsonError> {
        let length = self.rest().iter().take_while(|byte| !byte.is_ascii()).count();
        let checked = str::from_utf8(&self.rest()[..length]);
        self.at += checked.map_or_else(|error| error.valid_up_to(), str::len);
        checked.map(|_| self.at).map_err(|_| self.fault("the text is not UTF-8"))
    }

    #[inline(always)]
    fn pass_number(&mut self) -> Result<(), JsonError> {
        self.pass_one_of(b"-");
        if !self.pass_one_of(b"0") {
            self.pass_digits()?;
        }
        if self.pass_one_of(b".") {
            self.pass_digits()?;
        }
        if self.pass_one_of(b"eE") {
            self.pass_one_of(b"+-");
            self.pass_digits()?;
        }
        Ok(())
    }

    #[inline(always)]
    fn pass_digits(&mut self) -> Result<(), JsonError> {
        let digits = self.rest().iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.at += digits;
        if digits == 0 { Err(self.fault("expected a digit")) } else { Ok(()) }
    }

    #[inline(always)]
    fn pass_one_of<const N: usize>(&mut self, bytes: &[u8; N]) -> bool {
        let found = self.text.get(self.at).is_some_and(|next| bytes.iter().any(|byte| byte == next));
        self.at += usize::from(found);
        found
    }

    /// The next byte that is not white space.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        let byte = *self.text.get(self.at)?;
        if byte > b' ' {
            return Some(byte);
        }
        let spaces = leading_spaces(self.rest());
        (self.at, self.spaces) = (self.at + spaces, self.spaces + spaces);
        self.text.get(self.at).copied()
    }

    #[inline(always)]
    fn eat(&mut self, byte: u8) -> bool {
        if self.text.get(self.at) == Some(&byte) || self.peek() == Some(byte) {
            self.at += 1;
            return true;
        }
        false
    }

    #[inline(always)]
    fn expect(&mut self, byte: u8, otherwise: &'static str) -> Result<(), JsonError> {
        if self.eat(byte) { Ok(()) } else { Err(self.fault(otherwise)) }
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    #[cold]
    fn fault(self, cause: &'static str) -> JsonError {
        let cause = if self.rest().is_empty() { "the text ends too soon" } else { cause };
        JsonError::Malformed { offset: self.at, cause }
    }
}

#[inline]
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b'\r')
}

#[cold]
fn leading_spaces(text: &[u8]) -> usize {
    text.iter().take_while(|byte| is_space(**byte)).count()
}

fn without_spaces(checked: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(checked.len());
    let (mut in_string, mut escaped) = (false, false);
    for &byte in checked {
        if in_string || !is_space(byte) {
            out.push(byte);
        }
        in_string ^= byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
    }
    out
}
