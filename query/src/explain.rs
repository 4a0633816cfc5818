//! A query's plan, in words.

use crate::Access;
use crate::expression::Expression;
use crate::join::{Joins, equality};
use crate::select::Select;
use crate::value::Value;

pub(crate) fn lines(query: &Expression, joins: &Joins<'_>) -> Vec<String> {
    let mut lines = Vec::new();
    match query {
        Expression::Select(select) => describe(select, joins, &mut lines),
        other => {
            subqueries(other, joins, &mut lines);
            lines.push("work out the expression".into());
        }
    }
    lines
}

fn subqueries(expression: &Expression, joins: &Joins<'_>, lines: &mut Vec<String>) {
    let Expression::Select(select) = expression else {
        return expression.parts().into_iter().for_each(|part| subqueries(part, joins, lines));
    };
    let mut inner = Vec::new();
    describe(select, joins, &mut inner);
    lines.push(if select.is_correlated { "a subquery, for each row:" } else { "a subquery, once:" }.into());
    lines.extend(inner.into_iter().map(|line| format!("  {line}")));
}

fn describe(select: &Select, joins: &Joins<'_>, lines: &mut Vec<String>) {
    let mut whole = Expression::Select(select.clone().into());
    for part in whole.parts_mut() {
        subqueries(part, joins, lines);
        part.replace(&mut |part| matches!(part, Expression::Select(inner) if !inner.is_correlated).then(unknown_set));
    }
    let Expression::Select(select) = whole else { return };
    for (place, each) in select.from.iter().enumerate() {
        let Some(region) = each.region() else {
            lines.push("go through a collection, for each row".into());
            continue;
        };
        let own = joins.access_by(&select, place, select.is_shardable(), &|condition| Some(condition.clone()));
        let words = |access: &Access| words(region, access, joins.source.shards(region, access));
        lines.push(
            match joins.access_by(&select, place, false, &|condition| with_unknowns(&select, place, condition)) {
                _ if place == 0 && !select.is_correlated => words(&own),
                Access::All if equality(each).is_some() => format!("{}, into a hash table to join", words(&own)),
                Access::All => format!("{}, into memory, and go through it for each row", words(&own)),
                search => format!("for each row, {}", words(&search)),
            },
        );
    }
    let has_conditions = select.from.iter().any(|each| !each.conditions.is_empty());
    let steps = [
        has_conditions.then(|| "filter".into()),
        select.grouping.as_ref().map(|grouping| if grouping.keys.is_empty() { "aggregate" } else { "group" }.into()),
        select.is_distinct.then(|| "drop duplicates".into()),
        (!select.order.is_empty()).then(|| "sort".into()),
        select.limit.map(|limit| format!("keep the first {limit}")),
    ];
    let place = if select.is_shardable() { "on each shard" } else { "at this member" };
    lines.extend(steps.into_iter().flatten().map(|step: String| format!("{step}, {place}")));
}

fn words(region: &str, access: &Access, shards: usize) -> String {
    let how = match access {
        Access::All => format!("scan /{region}"),
        Access::Keys(_) => format!("look up keys of /{region}"),
        Access::Prefix(prefix) => format!("scan the keys of /{region} that begin with {prefix:?}"),
        Access::Index { name, descends: None, .. } => format!("search index {name} of /{region}"),
        Access::Index { name, .. } => format!("read index {name} of /{region} in order"),
    };
    format!("{how} on {shards} shard{}", if shards == 1 { "" } else { "s" })
}

/// If the condition uses earlier iterators: the condition with stand-ins for their values.
fn with_unknowns(select: &Select, place: usize, condition: &Expression) -> Option<Expression> {
    let is_known = |part: &Expression| {
        let used = part.variables();
        !used.is_empty() && used.into_iter().all(|slot| !select.from[place..].iter().any(|each| each.defines(slot)))
    };
    let mut condition = Some(condition).filter(|condition| condition.has(&is_known))?.clone();
    if let Expression::In(sides) = &mut condition
        && is_known(&sides[1])
    {
        sides[1] = unknown_set();
    }
    condition.replace(&mut |part| is_known(part).then(|| Expression::Literal(Value::Text("?".into()))));
    Some(condition)
}

fn unknown_set() -> Expression {
    Expression::Literal(Value::set([Value::Text("?".into())]))
}
