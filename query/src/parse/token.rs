//! The words of the language, and errors that point at one. Each token takes the white space and comments after it.

use winnow::ascii::digit1;
use winnow::combinator::{alt, cut_err, opt, preceded, repeat, separated, terminated};
use winnow::error::{ContextError, ErrMode, StrContext};
use winnow::token::{one_of, take_till, take_until, take_while};
use winnow::{ModalParser, ModalResult, Parser, Stateful};

use crate::value::Value;

const MAX_BYTES: usize = 64 << 10;

/// Parsing and evaluating both recurse once for each level.
pub(super) const MAX_DEPTH: usize = 32;

/// Other keywords are known by what follows them, so a field can be named `set` or `date`.
const RESERVED: [&str; 8] = ["and", "or", "not", "in", "like", "select", "from", "where"];

/// The text that is left, and how deeply it is nested.
pub(super) type Input<'a> = Stateful<&'a str, usize>;

/// Why a text is not OQL.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}, at {}column {column}{}", self.line(), self.found())]
pub struct SyntaxError {
    cause: &'static str,
    line: usize,
    column: usize,
    /// The start of the text from there on.
    rest: String,
}

impl SyntaxError {
    fn new(source: &str, offset: usize, cause: &'static str) -> Self {
        let (before, rest) = source.split_at(source.floor_char_boundary(offset));
        let column = 1 + before.chars().rev().take_while(|letter| *letter != '\n').count();
        Self { cause, line: 1 + before.matches('\n').count(), column, rest: rest.chars().take(16).collect() }
    }

    fn line(&self) -> String {
        if self.line > 1 { format!("line {}, ", self.line) } else { String::new() }
    }

    fn found(&self) -> String {
        if self.rest.is_empty() { ", where the text ends".into() } else { format!(": {:?}", self.rest) }
    }
}

pub(super) fn parse<'a, T>(
    source: &'a str,
    parser: impl ModalParser<Input<'a>, T, ContextError>,
) -> Result<T, SyntaxError> {
    if source.len() > MAX_BYTES {
        return Err(SyntaxError::new(source, MAX_BYTES, "the text is longer than the limit of 64 KiB"));
    }
    preceded(space, parser).parse(Input { input: source, state: 0 }).map_err(|error| {
        let cause = error
            .inner()
            .context()
            .find_map(|context| if let StrContext::Label(cause) = context { Some(*cause) } else { None });
        SyntaxError::new(source, error.offset(), cause.unwrap_or("this is not OQL"))
    })
}

/// No other reading is tried if the parser fails.
pub(super) fn must<'a, T>(
    parser: impl ModalParser<Input<'a>, T, ContextError>,
    cause: &'static str,
) -> impl ModalParser<Input<'a>, T, ContextError> {
    let mut parser = cut_err(opt(parser));
    move |input: &mut Input<'a>| parser.parse_next(input)?.map_or_else(|| refuse(cause), Ok)
}

pub(super) fn refuse<T>(cause: &'static str) -> ModalResult<T> {
    let mut error = ContextError::new();
    error.push(StrContext::Label(cause));
    Err(ErrMode::Cut(error))
}

pub(super) fn nested<'a, T>(
    input: &mut Input<'a>,
    parser: impl FnOnce(&mut Input<'a>) -> ModalResult<T>,
) -> ModalResult<T> {
    if input.state == MAX_DEPTH {
        return refuse("the expression is nested deeper than the limit of 32");
    }
    input.state += 1;
    let parsed = parser(input);
    input.state -= 1;
    parsed
}

fn space(input: &mut Input<'_>) -> ModalResult<()> {
    let blank = take_while(1.., |letter: char| letter.is_whitespace() || letter == '\u{feff}').void();
    let block = ("/*", must(take_until(0.., "*/"), "the comment is never closed"), "*/").void();
    repeat(0.., alt((blank, ("--", take_till(0.., '\n')).void(), block))).parse_next(input)
}

pub(super) fn symbol<'a>(symbol: &'static str) -> impl ModalParser<Input<'a>, (), ContextError> {
    preceded(symbol, space)
}

fn word<'a>(input: &mut Input<'a>) -> ModalResult<&'a str> {
    let letters = take_while(1.., |letter: char| letter.is_alphanumeric() || letter == '_');
    terminated(letters.verify(|word: &str| !word.starts_with(|first: char| first.is_ascii_digit())), space)
        .parse_next(input)
}

pub(super) fn keyword<'a>(keyword: &'static str) -> impl ModalParser<Input<'a>, (), ContextError> {
    word.verify(move |word: &str| word.eq_ignore_ascii_case(keyword)).void()
}

/// A name where a keyword could stand.
pub(super) fn name(input: &mut Input<'_>) -> ModalResult<String> {
    let plain = word.verify(|word: &str| !RESERVED.iter().any(|reserved| word.eq_ignore_ascii_case(reserved)));
    alt((plain.map(String::from), quoted('"'))).parse_next(input)
}

pub(super) fn any_name(input: &mut Input<'_>) -> ModalResult<String> {
    alt((word.map(String::from), quoted('"'))).parse_next(input)
}

pub(super) fn text(input: &mut Input<'_>) -> ModalResult<String> {
    quoted('\'').parse_next(input)
}

/// A quote within it is written twice.
fn quoted<'a>(quote: char) -> impl ModalParser<Input<'a>, String, ContextError> {
    let part = preceded(quote, must(terminated(take_till(0.., quote), quote), "the quote is never closed"));
    terminated(repeat(1.., part), space).map(move |parts: Vec<&str>| parts.join(&quote.to_string()))
}

pub(super) fn number(input: &mut Input<'_>) -> ModalResult<Value<'static>> {
    let digits = (digit1, opt(('.', digit1)), opt((one_of(['e', 'E']), opt(one_of(['+', '-'])), digit1))).take();
    let number =
        (digits, opt(one_of(['l', 'L', 'f', 'F', 'd', 'D']))).verify_map(|(digits, kind): (&str, _)| match kind {
            None | Some('l' | 'L') if let Ok(integer) = digits.parse() => Some(Value::Integer(integer)),
            _ => digits.parse().map(Value::float).ok(),
        });
    terminated(number, space).parse_next(input)
}

pub(super) fn parameter(input: &mut Input<'_>) -> ModalResult<usize> {
    let number = digit1.parse_to().verify(|number| *number > 0);
    preceded('$', terminated(must(number, "expected a parameter's number, from 1"), space)).parse_next(input)
}

/// A name with a dot in it must be quoted: `/"sales.eu"`.
pub(super) fn region(input: &mut Input<'_>) -> ModalResult<String> {
    let letter = |letter: char| letter.is_alphanumeric() || "_-".contains(letter);
    let plain = terminated(separated::<_, _, (), _, _, _, _>(1.., take_while(1.., letter), '/').take(), space)
        .map(String::from);
    preceded('/', must(alt((quoted('"'), plain)), "expected a region's name")).parse_next(input)
}
