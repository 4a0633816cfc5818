//! The grammar of SELECT, and of what can stand around a query.

use winnow::combinator::{alt, delimited, eof, not, opt, preceded, repeat, separated, terminated};
use winnow::{ModalResult, Parser};

use super::token::{self, Input, any_name, keyword, must, name, nested, symbol, text};
use super::{Parsed, SyntaxError, expression};
use crate::expression::{Expression, Unbound};

#[derive(Debug)]
pub(crate) struct Program {
    pub(crate) is_traced: bool,
    /// The names of indexes to prefer.
    pub(crate) hints: Vec<String>,
    pub(crate) query: Expression,
}

/// A SELECT as it is written.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Statement {
    pub(crate) is_distinct: bool,
    /// Each with the name that it is given. None is `*`.
    pub(crate) columns: Option<Vec<(Option<String>, Expression)>>,
    pub(crate) from: Vec<Iterated>,
    pub(crate) condition: Option<Expression>,
    pub(crate) groups: Vec<Expression>,
    pub(crate) having: Option<Expression>,
    /// Each with whether it descends.
    pub(crate) order: Vec<(Expression, bool)>,
    pub(crate) limit: Option<Expression>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Iterated {
    pub(crate) name: Option<String>,
    pub(crate) over: Expression,
}

pub(crate) fn program(source: &str) -> Result<Program, SyntaxError> {
    token::parse(source, |input: &mut Input<'_>| {
        let (mut is_traced, mut hints) = (false, Vec::new());
        loop {
            let names = must(
                separated::<_, _, Vec<_>, _, _, _, _>(1.., text, symbol(",")),
                "expected an index's name, in single quotes",
            );
            let import = (keyword("import"), class, opt((keyword("as"), any_name)), must(symbol(";"), "expected `;`"));
            if opt((symbol("<"), keyword("trace"), symbol(">"))).parse_next(input)?.is_some() {
                is_traced = true;
            } else if let Some(names) =
                opt(delimited((symbol("<"), keyword("hint")), names, must(symbol(">"), "expected `>`")))
                    .parse_next(input)?
            {
                hints.extend(names);
            } else if opt(import).parse_next(input)?.is_none() {
                let query = terminated(query, (opt(symbol(";")), must(eof, "expected an operator, or the end")))
                    .parse_next(input)?;
                return Ok(Program { is_traced, hints, query });
            }
        }
    })
}

/// An index's FROM, without the word.
pub(crate) fn index(source: &str) -> Result<Vec<Iterated>, SyntaxError> {
    token::parse(source, terminated(separated(1.., iterated, symbol(",")), must(eof, "expected a comma, or the end")))
}

pub(super) fn query(input: &mut Input<'_>) -> Parsed {
    match opt(keyword("select")).parse_next(input)? {
        Some(()) => nested(input, select).map(|statement| Expression::Unbound(Unbound::Statement(statement.into()))),
        None => expression(input),
    }
}

fn select(input: &mut Input<'_>) -> ModalResult<Statement> {
    let is_distinct = opt(keyword("distinct")).parse_next(input)?.is_some();
    let columns = alt((symbol("*").value(None), separated(1.., column, symbol(",")).map(Some))).parse_next(input)?;
    let from = preceded(must(keyword("from"), "expected a comma or FROM"), separated(1.., iterated, symbol(",")))
        .parse_next(input)?;
    let condition = opt(preceded(keyword("where"), expression)).parse_next(input)?;
    let by = |word| (keyword(word), must(keyword("by"), "expected BY"));
    let groups =
        opt(preceded(by("group"), separated(1.., expression, symbol(",")))).parse_next(input)?.unwrap_or_default();
    let having = opt(preceded(keyword("having"), expression)).parse_next(input)?;
    let direction = opt(alt((keyword("asc").value(false), keyword("desc").value(true)))).map(Option::unwrap_or_default);
    let order = opt(preceded(by("order"), separated(1.., (expression, direction), symbol(","))))
        .parse_next(input)?
        .unwrap_or_default();
    let count = alt((
        token::number.map(Expression::Literal),
        token::parameter.map(|number| Expression::Unbound(Unbound::Parameter(number))),
    ));
    let limit = opt(preceded(keyword("limit"), must(count, "expected a number"))).parse_next(input)?;
    Ok(Statement { is_distinct, columns, from, condition, groups, having, order, limit })
}

fn column(input: &mut Input<'_>) -> ModalResult<(Option<String>, Expression)> {
    let (before, value, after) = (opt(terminated(any_name, symbol(":"))), expression, opt(naming)).parse_next(input)?;
    Ok((before.or(after), value))
}

fn iterated(input: &mut Input<'_>) -> ModalResult<Iterated> {
    let (before, over) =
        (opt(terminated(name, keyword("in"))), |input: &mut Input<'_>| nested(input, super::path)).parse_next(input)?;
    let after =
        terminated(opt(naming), opt((keyword("type"), must(class, "expected a class's name")))).parse_next(input)?;
    Ok(Iterated { name: before.or(after), over })
}

fn naming(input: &mut Input<'_>) -> ModalResult<String> {
    alt((preceded(keyword("as"), must(any_name, "expected a name")), alias)).parse_next(input)
}

/// A name that cannot be taken for the start of the next clause.
pub(super) fn alias(input: &mut Input<'_>) -> ModalResult<String> {
    let words = alt(["as", "type", "limit", "having", "asc", "desc", "mod"].map(keyword));
    preceded(not(alt((words, (alt((keyword("order"), keyword("group"))), keyword("by")).void()))), name)
        .parse_next(input)
}

fn class(input: &mut Input<'_>) -> ModalResult<()> {
    (any_name, repeat::<_, _, (), _, _>(0.., (alt((symbol("."), symbol("$"))), any_name))).void().parse_next(input)
}
