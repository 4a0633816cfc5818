//! The grammar of expressions, from the loosest operator to the tightest.

mod statement;
mod token;

use winnow::combinator::{alt, eof, opt, peek, preceded, repeat, separated, terminated};
use winnow::token::one_of;
use winnow::{ModalResult, Parser};

pub(crate) use self::statement::{Iterated, Program, Statement, index, program};
pub use self::token::SyntaxError;
use self::token::{Input, keyword, must, name, nested, number, refuse, symbol, text};
use crate::aggregate::{Aggregate, Kind};
use crate::expression::{Expression, Function, Step, Unbound, field_of_getter};
use crate::method::Method;
use crate::value::{Comparison, Operator, Value};

type Parsed = ModalResult<Expression>;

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
    let test = alt((keyword("in").value(true), keyword("like").value(false)));
    let Some((not, is_in)) = opt((opt(keyword("not")), test)).parse_next(input)? else { return Ok(left) };
    // As in SQL, a list in brackets is a set. One expression in them may be the collection itself.
    let is_list = |items: &Vec<Expression>| !matches!(&items[..], [item] if !matches!(item, Expression::Literal(_)));
    let is_flat =
        input.starts_with('(') && input[1..].find(['(', ')']).is_some_and(|at| input.as_bytes()[1 + at] == b')');
    let list = if is_flat && is_in { opt(arguments.verify(is_list)).parse_next(input)? } else { None };
    let test = (if is_in { Expression::In } else { Expression::Like })(
        [left, list.map_or_else(|| sum(input), |items| Ok(Expression::Set(items)))?].into(),
    );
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
    repeat::<_, _, (), _, _>(0.., cast).parse_next(input)?;
    let field =
        |input: &mut Input<'_>| member(input, name).map(|step| (Expression::Unbound(Unbound::Implicit), vec![step]));
    let (start, mut steps) =
        must(alt((primary.map(|start| (start, Vec::new())), field)), "expected a value").parse_next(input)?;
    loop {
        if opt(alt((symbol("."), symbol("->")))).parse_next(input)?.is_some() {
            steps.push(member(input, |input| must(token::any_name, "expected a field's name").parse_next(input))?);
        } else if opt(symbol("[")).parse_next(input)?.is_some() {
            let keys = separated(2.., text, symbol(",")).map(Step::Every);
            let step = alt((symbol("*").value(Step::Every(Vec::new())), keys, expression.map(Step::Index)));
            steps.push(terminated(step, must(symbol("]"), "expected `]`")).parse_next(input)?);
        } else {
            return Ok(start.followed_by(steps));
        }
    }
}

/// A Java class in brackets, before a value. It has no effect.
fn cast(input: &mut Input<'_>) -> ModalResult<()> {
    let is_class = |names: &Vec<String>| {
        let last = &names[names.len() - 1];
        last.starts_with(char::is_uppercase)
            || ["int", "long", "short", "byte", "float", "double", "boolean", "char", "string"].contains(&&last[..])
    };
    let value =
        alt((statement::alias.void(), one_of(|next: char| "($'".contains(next) || next.is_ascii_digit()).void()));
    (
        symbol("("),
        separated::<_, _, Vec<String>, _, _, _, _>(1.., token::any_name, symbol(".")).verify(is_class),
        symbol(")"),
        peek(value),
    )
        .void()
        .parse_next(input)
}

/// A field, a getter or a method.
fn member(input: &mut Input<'_>, name: fn(&mut Input<'_>) -> ModalResult<String>) -> ModalResult<Step> {
    let start = *input;
    let (name, arguments) = (name, opt(arguments)).parse_next(input)?;
    let refusal = match (Method::named(&name), arguments) {
        (method, None) => {
            return Ok(Step::field(&name, method.filter(|(_, takes)| takes.contains(&0)).map(|(method, _)| method)));
        }
        (Some((method, takes)), Some(arguments)) if takes.contains(&arguments.len()) => {
            return Ok(Step::Call(method, arguments));
        }
        (Some(_), Some(_)) => "the method takes another number of arguments",
        (None, Some(arguments)) => {
            match field_of_getter(&name).or(start.starts_with('"').then_some(name)).filter(|_| arguments.is_empty()) {
                Some(field) => return Ok(Step::field(&field, (field == "time").then_some(Method::Millis))),
                None => "there is no such method or function",
            }
        }
    };
    *input = start;
    refuse(refusal)
}

fn arguments(input: &mut Input<'_>) -> ModalResult<Vec<Expression>> {
    let list = terminated(separated(1.., statement::query, symbol(",")), must(symbol(")"), "expected a comma or `)`"));
    preceded(symbol("("), alt((symbol(")").map(|()| Vec::new()), list))).parse_next(input)
}

fn call(input: &mut Input<'_>) -> Parsed {
    let start = *input;
    let (function, count) = alt((
        alt((keyword("is_defined"), keyword("is_undefined"))).value((Function::IsDefined, 1)),
        keyword("nvl").value((Function::Nvl, 2)),
        keyword("element").value((Function::Element, 1)),
        keyword("to_date").value((Function::ToDate, 2)),
    ))
    .parse_next(input)?;
    let arguments = arguments(input)?;
    if arguments.len() != count {
        *input = start;
        return refuse("the function takes another number of arguments");
    }
    let (call, is_negated) = (Expression::Call(function, arguments), keyword("is_undefined").parse_peek(start).is_ok());
    Ok(if is_negated { call.negated() } else { call })
}

fn aggregate(input: &mut Input<'_>) -> Parsed {
    let kinds =
        [("count", Kind::Count), ("sum", Kind::Sum), ("avg", Kind::Avg), ("min", Kind::Min), ("max", Kind::Max)];
    let kind = terminated(alt(kinds.map(|(word, kind)| keyword(word).value(kind))), symbol("(")).parse_next(input)?;
    let is_distinct = opt(keyword("distinct")).parse_next(input)?.is_some();
    let is_star = kind == Kind::Count && !is_distinct && opt(symbol("*")).parse_next(input)?.is_some();
    let of = if is_star { Aggregate::STAR } else { expression(input)? };
    must(symbol(")"), "expected an operator or `)`").parse_next(input)?;
    Ok(Expression::Aggregate(Aggregate { kind, is_distinct, of, at_most: None }.into()))
}

fn time(input: &mut Input<'_>) -> ModalResult<Value<'static>> {
    let start = *input;
    let text = preceded(alt((keyword("date"), keyword("time"), keyword("timestamp"))), text).parse_next(input)?;
    crate::time::read(&text).map(Value::Time).map_or_else(
        || {
            *input = start;
            refuse("expected DATE 'yyyy-mm-dd', TIME 'hh:mm:ss' or TIMESTAMP 'yyyy-mm-dd hh:mm:ss'")
        },
        Ok,
    )
}

fn primary(input: &mut Input<'_>) -> Parsed {
    let literal = alt((
        number,
        preceded(opt(keyword("char")), text).map(|text| Value::Text(text.into())),
        keyword("true").value(Value::Bool(true)),
        keyword("false").value(Value::Bool(false)),
        alt((keyword("null"), keyword("nil"))).value(Value::Null),
        keyword("undefined").value(Value::Undefined),
        time,
    ));
    alt((
        literal.map(Expression::Literal),
        preceded(symbol("("), terminated(statement::query, must(symbol(")"), "expected an operator or `)`"))),
        preceded(keyword("set"), arguments).map(Expression::Set),
        token::parameter.map(|number| Expression::Unbound(Unbound::Parameter(number))),
        token::region.map(|name| Expression::Unbound(Unbound::Region(name))),
        call,
        aggregate,
    ))
    .parse_next(input)
}
