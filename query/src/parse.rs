//! The grammar of expressions, from the loosest operator to the tightest.

mod token;

use winnow::combinator::{alt, eof, opt, preceded, repeat, separated, terminated};
use winnow::{ModalResult, Parser};

pub use self::token::SyntaxError;
use self::token::{Input, keyword, must, name, nested, number, refuse, symbol, text};
use crate::expression::{Expression, Step};
use crate::method::Method;
use crate::value::{Comparison, Operator, Value};

type Parsed = ModalResult<Expression>;

pub(crate) fn condition(source: &str) -> Result<Expression, SyntaxError> {
    token::parse(source, terminated(expression, must(eof, "expected an operator, or the end")))
}

/// Fields as `select` names them: paths, with commas between them.
pub(crate) fn paths(source: &str) -> Result<Vec<Vec<String>>, SyntaxError> {
    let path = |input: &mut Input<'_>| {
        let names: Vec<_> =
            separated(1.., must(token::any_name, "expected a field's name"), symbol(".")).parse_next(input)?;
        if names.len() > token::MAX_DEPTH { refuse("the path is longer than the limit of 32 names") } else { Ok(names) }
    };
    token::parse(
        source,
        terminated(separated(1.., path, symbol(",")), must(eof, "expected a dot, a comma, or the end")),
    )
}

fn expression(input: &mut Input<'_>) -> Parsed {
    nested(input, |input| {
        junction(input, "or", |input| junction(input, "and", negation, Expression::And), Expression::Or)
    })
}

fn junction(
    input: &mut Input<'_>,
    word: &'static str,
    part: fn(&mut Input<'_>) -> Parsed,
    join: fn(Vec<Expression>) -> Expression,
) -> Parsed {
    let mut parts: Vec<_> = separated(1.., part, keyword(word)).parse_next(input)?;
    Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
}

fn negation(input: &mut Input<'_>) -> Parsed {
    match opt(keyword("not")).parse_next(input)? {
        Some(()) => nested(input, negation).map(Expression::negated),
        None => equality(input),
    }
}

fn equality(input: &mut Input<'_>) -> Parsed {
    let unequal = alt((symbol("!="), symbol("<>"))).value(Comparison::NotEqual);
    let (left, comparison) = (relation, opt(alt((symbol("=").value(Comparison::Equal), unequal)))).parse_next(input)?;
    let Some(comparison) = comparison else { return Ok(left) };
    Ok(Expression::Compare(comparison, [left, relation(input)?].into()))
}

fn relation(input: &mut Input<'_>) -> Parsed {
    let left = sum(input)?;
    let comparison = alt((
        symbol("<=").value(Comparison::LessOrEqual),
        symbol(">=").value(Comparison::GreaterOrEqual),
        symbol("<").value(Comparison::Less),
        symbol(">").value(Comparison::Greater),
    ));
    if input.starts_with("<>") {
        return Ok(left);
    } else if let Some(comparison) = opt(comparison).parse_next(input)? {
        return Ok(Expression::Compare(comparison, [left, sum(input)?].into()));
    }
    type Build = fn(Box<[Expression; 2]>) -> Expression;
    let test = alt((keyword("in").value(Expression::In as Build), keyword("like").value(Expression::Like as Build)));
    let Some((not, build)) = opt((opt(keyword("not")), test)).parse_next(input)? else { return Ok(left) };
    let test = build([left, sum(input)?].into());
    Ok(if not.is_some() { test.negated() } else { test })
}

fn sum(input: &mut Input<'_>) -> Parsed {
    let operator = alt((symbol("+").value(Operator::Add), symbol("-").value(Operator::Subtract)));
    (product, repeat(0.., (operator, product))).map(arithmetic).parse_next(input)
}

fn product(input: &mut Input<'_>) -> Parsed {
    let remainder = alt((symbol("%"), keyword("mod"))).value(Operator::Remainder);
    let operator = alt((symbol("*").value(Operator::Multiply), symbol("/").value(Operator::Divide), remainder));
    (signed, repeat(0.., (operator, signed))).map(arithmetic).parse_next(input)
}

fn arithmetic((first, rest): (Expression, Vec<(Operator, Expression)>)) -> Expression {
    if rest.is_empty() { first } else { Expression::Arithmetic(first.into(), rest) }
}

fn signed(input: &mut Input<'_>) -> Parsed {
    if opt(symbol("-")).parse_next(input)?.is_none() {
        return path(input);
    }
    Ok(arithmetic((Expression::Literal(Value::Integer(0)), vec![(Operator::Subtract, nested(input, signed)?)])))
}

fn path(input: &mut Input<'_>) -> Parsed {
    // A missing field of the value itself is never taken for a method, so `size > 2` does not count its fields.
    let own = |step| if let Step::Field(name, _) = step { Step::Field(name, None) } else { step };
    let field = |input: &mut Input<'_>| member(input, name).map(|step| (Expression::Subject, vec![own(step)]));
    let (start, mut steps) =
        must(alt((primary.map(|start| (start, Vec::new())), field)), "expected a value").parse_next(input)?;
    loop {
        if opt(alt((symbol("."), symbol("->")))).parse_next(input)?.is_some() {
            steps.push(member(input, |input| must(token::any_name, "expected a field's name").parse_next(input))?);
        } else if opt(symbol("[")).parse_next(input)?.is_some() {
            steps.push(Step::Index(terminated(expression, must(symbol("]"), "expected `]`")).parse_next(input)?));
        } else {
            return Ok(if steps.is_empty() { start } else { Expression::Path(start.into(), steps) });
        }
    }
}

/// A field, a getter or a method.
fn member(input: &mut Input<'_>, name: fn(&mut Input<'_>) -> ModalResult<String>) -> ModalResult<Step> {
    let start = *input;
    let (name, arguments) = (name, opt(arguments)).parse_next(input)?;
    let refusal = match (Method::named(&name), arguments) {
        (method, None) => {
            return Ok(Step::Field(name, method.filter(|(_, takes)| takes.contains(&0)).map(|(method, _)| method)));
        }
        (Some((method, takes)), Some(arguments)) if takes.contains(&arguments.len()) => {
            return Ok(Step::Call(method, arguments));
        }
        (Some(_), Some(_)) => "the method takes another number of arguments",
        (None, Some(arguments)) => match field_of_getter(&name).filter(|_| arguments.is_empty()) {
            Some(field) => return Ok(Step::Field(field, None)),
            None => "there is no such method or function",
        },
    };
    *input = start;
    refuse(refusal)
}

/// By the rule of JavaBeans: `getId` reads `id`, and `getID` reads `ID`.
fn field_of_getter(name: &str) -> Option<String> {
    let field = name.strip_prefix("get").or_else(|| name.strip_prefix("is"))?;
    let mut letters = field.chars();
    let (first, rest) = (letters.next().filter(|first| first.is_uppercase())?, letters.as_str());
    Some(if rest.starts_with(char::is_uppercase) {
        field.into()
    } else {
        first.to_lowercase().chain(rest.chars()).collect()
    })
}

fn arguments(input: &mut Input<'_>) -> ModalResult<Vec<Expression>> {
    let list = terminated(separated(1.., expression, symbol(",")), must(symbol(")"), "expected a comma or `)`"));
    preceded(symbol("("), alt((symbol(")").map(|()| Vec::new()), list))).parse_next(input)
}

fn call<'a, const N: usize>(function: &'static str) -> impl FnMut(&mut Input<'a>) -> ModalResult<[Expression; N]> {
    move |input| {
        let start = *input;
        preceded(keyword(function), arguments).parse_next(input)?.try_into().or_else(|_| {
            *input = start;
            refuse("the function takes another number of arguments")
        })
    }
}

fn primary(input: &mut Input<'_>) -> Parsed {
    let literal = alt((
        number,
        preceded(opt(keyword("char")), text).map(|text| Value::Text(text.into())),
        keyword("true").value(Value::Bool(true)),
        keyword("false").value(Value::Bool(false)),
        alt((keyword("null"), keyword("nil"))).value(Value::Null),
        keyword("undefined").value(Value::Undefined),
    ));
    alt((
        literal.map(Expression::Literal),
        preceded(symbol("("), terminated(expression, must(symbol(")"), "expected an operator or `)`"))),
        preceded(keyword("set"), arguments).map(Expression::Set),
        call("is_defined").map(|[inner]| Expression::IsDefined(inner.into())),
        call("is_undefined").map(|[inner]| Expression::IsDefined(inner.into()).negated()),
        call("nvl").map(|operands| Expression::Nvl(operands.into())),
    ))
    .parse_next(input)
}
