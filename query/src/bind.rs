//! Giving each name in a parsed query its meaning, and each parameter its value.

use std::collections::BTreeSet;

use crate::QueryError;
use crate::aggregate::{Aggregate, Kind};
use crate::error::malformed;
use crate::expression::{Expression, Fallback, Function, KEY, Slot, Step, Unbound, VALUE};
use crate::method::Method;
use crate::parse::{Iterated, Statement};
use crate::select::{Each, Grouping, Over, Select};
use crate::value::{Comparison, Value};

/// Evaluating recurses once for each.
const MAX_ITERATORS: usize = 64;
const MAX_GROUP_VARIABLES: usize = 256;
/// Of parameters, counted each time that they are named.
const MAX_BOUND_BYTES: usize = 16 << 20;

/// Names the iterator of a subquery that stands for a region. No field is looked for in it.
const UNSPOKEN: &str = "\0";

/// An iterator, as names see it.
#[derive(Clone)]
struct Binding {
    name: Option<String>,
    /// What names it in a row of `*`.
    label: String,
    item: Expression,
}

pub(crate) struct Binder {
    parameters: Vec<Value<'static>>,
    /// The highest number that has been named.
    named: usize,
    bytes: usize,
    /// The iterators of each SELECT around the place that is being bound.
    levels: Vec<Vec<Binding>>,
    next: Slot,
    iterators: usize,
    /// Whether `[*]` may stand in a path.
    pub(crate) is_index: bool,
}

impl Binder {
    /// Each parameter is compact JSON.
    pub(crate) fn new(parameters: &[impl AsRef<[u8]>]) -> Self {
        let parameters = parameters.iter().map(|json| Value::read(json.as_ref()).into_owned()).collect();
        Self { parameters, named: 0, bytes: 0, levels: Vec::new(), next: KEY, iterators: 0, is_index: false }
    }

    /// From now on, a bare name is a field of one entry's value.
    pub(crate) fn enter_entry(&mut self) {
        self.levels.push(vec![Binding { name: None, label: String::new(), item: Expression::Variable(VALUE) }]);
        self.next = VALUE + 1;
    }

    /// Binds a whole query.
    pub(crate) fn finish(mut self, mut query: Expression) -> Result<Expression, QueryError> {
        self.bind(&mut query)?;
        if query.has(&|part| matches!(part, Expression::Aggregate(_))) {
            return malformed(
                "COUNT, SUM, AVG, MIN and MAX can stand only in SELECT, HAVING and ORDER BY, and not within each other",
            );
        } else if self.named < self.parameters.len() {
            return malformed(format!(
                "{} parameters are given, and the query takes {}",
                self.parameters.len(),
                self.named
            ));
        }
        Ok(query)
    }

    fn bind(&mut self, expression: &mut Expression) -> Result<(), QueryError> {
        if let Some((region, steps)) = split_region(expression) {
            *expression = of_region(region, steps);
        }
        match expression {
            Expression::Unbound(Unbound::Parameter(number)) => {
                *expression = Expression::Literal(self.parameter(*number)?)
            }
            Expression::Unbound(Unbound::Statement(statement)) => {
                *expression = self.select(std::mem::take(statement))?
            }
            _ => expression.parts_mut().into_iter().try_for_each(|part| self.bind(part))?,
        }
        if matches!(expression, Expression::Compare(..) | Expression::Arithmetic(..)) {
            // A subquery of aggregates alone has one row, and that is what is meant.
            for operand in expression.parts_mut().into_iter().filter(|operand| matches!(operand, Expression::Select(select) if select.grouping.as_ref().is_some_and(|grouping| grouping.keys.is_empty()))) {
        *operand = operand.clone().followed_by([Step::Index(Expression::Literal(Value::Integer(0)))]);
    }
        } else if let Expression::Path(start, steps) = expression {
            if !self.is_index && steps.iter().any(|step| matches!(step, Step::Every(_))) {
                return malformed("`[*]` and a list of keys can stand only in an index");
            } else if **start == Expression::Unbound(Unbound::Implicit) {
                let first = steps.remove(0);
                *expression = follow(self.resolve(first)?, std::mem::take(steps));
            }
            read_records_by_field(expression);
        }
        Ok(())
    }

    fn parameter(&mut self, number: usize) -> Result<Value<'static>, QueryError> {
        let Some(value) = self.parameters.get(number - 1) else {
            return malformed(format!("the query has ${number}, and {} parameters are given", self.parameters.len()));
        };
        (self.named, self.bytes) = (self.named.max(number), self.bytes + value.weight());
        if self.bytes > MAX_BOUND_BYTES {
            malformed("the parameters come to more than the limit of 16 MiB")
        } else {
            Ok(value.clone())
        }
    }

    /// A name is an iterator's, or else a field of the nearest SELECT's iterators: of those that have no name, if
    /// there are any.
    fn resolve(&self, step: Step) -> Result<Expression, QueryError> {
        let mut all = self.levels.iter().flatten().rev();
        if let Some(binding) =
            step.field_name().and_then(|name| all.find(|binding| binding.name.as_deref() == Some(name)))
        {
            return Ok(binding.item.clone());
        }
        let Some(level) =
            self.levels.iter().rfind(|level| level.iter().any(|binding| binding.name.as_deref() != Some(UNSPOKEN)))
        else {
            return malformed(format!(
                "nothing has the name {:?} here; a region is written with a slash, as in /orders",
                step.field_name().unwrap_or_default()
            ));
        };
        // A missing field is not taken for a method, so `size > 2` does not count the value's fields.
        let step = step.field_name().map_or(step.clone(), |name| Step::field(name, None));
        let has_nameless = level.iter().any(|binding| binding.name.is_none());
        let owners = level.iter().filter(|binding| !has_nameless || binding.name.is_none());
        let mut readings: Vec<_> = owners.map(|binding| follow(binding.item.clone(), vec![step.clone()])).collect();
        Ok(if readings.len() == 1 { readings.remove(0) } else { Expression::Call(Function::FirstDefined, readings) })
    }

    fn select(&mut self, statement: Statement) -> Result<Expression, QueryError> {
        let Statement { mut is_distinct, columns, from, condition, groups, having, order, limit } = statement;
        self.levels.push(Vec::new());
        let mut from = from.into_iter().map(|iterated| self.iterate(iterated)).collect::<Result<Vec<_>, _>>()?;
        for condition in condition.into_iter().flat_map(Expression::into_conjuncts) {
            let condition = self.bound(condition)?;
            let used = condition.variables();
            let last = from.iter().rposition(|each| used.iter().any(|slot| each.defines(*slot)));
            from[last.unwrap_or(0)].conditions.push(condition);
        }
        let level = self.levels.last().into_iter().flatten();
        let star = row(level.map(|binding| (None, binding.label.clone(), binding.item.clone())).collect());
        let mut column = |(name, value): (Option<String>, Expression)| Ok((name, label(&value), self.bound(value)?));
        let columns = columns.into_iter().flatten().map(&mut column).collect::<Result<Vec<_>, QueryError>>()?;
        let groups = groups.into_iter().map(|key| self.bound_among(key, &columns)).collect::<Result<Vec<_>, _>>()?;
        let having = having.map(|condition| self.bound_among(condition, &columns)).transpose()?;
        let order = order
            .into_iter()
            .map(|(key, descends)| Ok((self.bound_among(key, &columns)?, descends)))
            .collect::<Result<_, QueryError>>()?;
        let mut limit = match limit.map(|limit| self.bound(limit)).transpose()? {
            None => None,
            Some(Expression::Literal(Value::Integer(count @ 0..))) => {
                Some(usize::try_from(count).unwrap_or(usize::MAX))
            }
            Some(_) => return malformed("LIMIT must be a whole number, and not negative"),
        };
        let mut projection = if columns.is_empty() { star.clone() } else { row(columns) };
        // As in Geode, a lone COUNT(*) counts what the query would give with `*`.
        if let Expression::Aggregate(count) = &mut projection
            && count.of == Aggregate::STAR
            && groups.is_empty()
        {
            count.at_most = limit.take();
            if std::mem::take(&mut is_distinct) {
                (count.is_distinct, count.of) = (true, Expression::Set(vec![star]));
            }
        }
        self.levels.pop();
        let mut select = Select { from, grouping: None, projection, is_distinct, order, limit, is_correlated: false };
        self.group(&mut select, groups, having)?;
        let mut select = Expression::Select(select.into());
        let (is_correlated, used) = (
            !select.variables().is_empty(),
            BTreeSet::from_iter(select.parts().into_iter().flat_map(Expression::variables)),
        );
        if let Expression::Select(select) = &mut select {
            select.is_correlated = is_correlated;
            select.from.iter_mut().for_each(|each| each.needs_value = used.contains(&(each.slot + 1)));
        }
        Ok(select)
    }

    fn bound(&mut self, mut expression: Expression) -> Result<Expression, QueryError> {
        self.bind(&mut expression).map(|()| expression)
    }

    /// In GROUP BY, HAVING and ORDER BY, a column can be called by its name or its number.
    fn bound_among(&mut self, mut expression: Expression, columns: &[Column]) -> Result<Expression, QueryError> {
        if let Expression::Literal(Value::Integer(number)) = expression {
            let column = usize::try_from(number - 1).ok().and_then(|place| columns.get(place));
            return column.map_or_else(
                || malformed(format!("the query has no column {number}")),
                |(.., value)| Ok(value.clone()),
            );
        }
        expression.replace(&mut |part| {
            let Expression::Path(start, steps) = part else {
                return matches!(part, Expression::Aggregate(_)).then(|| part.clone());
            };
            let (Expression::Unbound(Unbound::Implicit), [Step::Field { name, .. }]) = (&**start, &steps[..]) else {
                return None;
            };
            let (.., value) = columns.iter().find(|(given, ..)| given.as_ref() == Some(name))?;
            self.bytes += 1 << 16;
            (self.bytes <= MAX_BOUND_BYTES).then(|| value.clone())
        });
        if self.bytes > MAX_BOUND_BYTES {
            malformed("the query names its columns too often")
        } else {
            self.bound(expression)
        }
    }

    fn iterate(&mut self, Iterated { name, over }: Iterated) -> Result<Each, QueryError> {
        (self.iterators, self.next) = (self.iterators + 1, self.next + 2);
        if self.iterators > MAX_ITERATORS {
            return malformed("the query has more than the limit of 64 iterators");
        }
        let (slot, label) = (self.next - 2, name.clone().unwrap_or_else(|| label(&over)));
        let [key, value] = [slot, slot + 1].map(Expression::Variable);
        let (over, item) = match split_region(&over).and_then(|(region, steps)| Some((region, view(&steps)?))) {
            Some((region, View::Values)) => (Over::Region(region), value),
            Some((region, View::Keys)) => (Over::Region(region), key),
            Some((region, View::Entries)) => {
                (Over::Region(region), Expression::Struct(vec![("key".into(), key), ("value".into(), value)]))
            }
            None => (Over::Collection(self.bound(over)?), value),
        };
        self.levels.last_mut().expect("a SELECT has been entered").push(Binding { name, label, item });
        Ok(Each { slot, over, conditions: Vec::new(), needs_value: true })
    }

    /// If the SELECT has groups, its rows are made of them: each key and each aggregate becomes a variable.
    fn group(
        &mut self,
        select: &mut Select,
        keys: Vec<Expression>,
        mut having: Option<Expression>,
    ) -> Result<(), QueryError> {
        let (first, mut aggregates) = (self.next, Vec::<Aggregate>::new());
        let mut replacement = |part: &Expression| {
            let place = match (keys.iter().position(|key| key == part), part) {
                (Some(place), _) => place,
                (None, Expression::Aggregate(aggregate)) => {
                    aggregates.extend((!aggregates.contains(aggregate)).then(|| *aggregate.clone()));
                    keys.len() + aggregates.iter().position(|known| *known == **aggregate)?
                }
                _ => return None,
            };
            Some(Expression::Variable(first + place as Slot))
        };
        let mut used = Vec::new();
        for result in
            [&mut select.projection].into_iter().chain(select.order.iter_mut().map(|(key, _)| key)).chain(&mut having)
        {
            result.replace(&mut replacement);
            used.extend(result.variables());
        }
        if keys.is_empty() && aggregates.is_empty() && having.is_none() {
            return Ok(());
        } else if used.into_iter().any(|slot| select.defines(slot)) {
            return malformed(
                "beside an aggregate or with GROUP BY, whatever else is selected or sorted by must be in GROUP BY",
            );
        } else if keys.len() + aggregates.len() > MAX_GROUP_VARIABLES {
            return malformed("the query has more than the limit of 256 aggregates and keys of groups");
        }
        self.next += (keys.len() + aggregates.len()) as Slot;
        select.grouping = Some(Grouping { first, keys, aggregates, having });
        Ok(())
    }
}

/// The name that it is given, the one that it has otherwise, and its value.
type Column = (Option<String>, String, Expression);

/// One column that is not named stands for itself.
fn row(mut columns: Vec<Column>) -> Expression {
    if let [(None, ..)] = columns[..] {
        return columns.remove(0).2;
    }
    let (mut fields, mut taken) = (Vec::new(), std::collections::HashSet::new());
    for (place, (name, label, value)) in columns.into_iter().enumerate() {
        let mut name = name.unwrap_or(label);
        while name.is_empty() || !taken.insert(name.clone()) {
            name += &format!("_{}", place + 1);
        }
        fields.push((name, value));
    }
    Expression::Struct(fields)
}

/// The last name in a path.
fn label(expression: &Expression) -> String {
    match expression {
        Expression::Path(start, steps) => {
            steps.iter().rev().find_map(Step::field_name).map_or_else(|| label(start), String::from)
        }
        Expression::Unbound(Unbound::Region(name)) => name.clone(),
        Expression::Aggregate(aggregate) => format!("{:?}", aggregate.kind).to_lowercase(),
        _ => String::new(),
    }
}

/// A step into a region's entry picks its key or its value, with no entry being made.
fn follow(start: Expression, mut steps: Vec<Step>) -> Expression {
    if let (Expression::Struct(fields), Some(name)) = (&start, steps.first().and_then(Step::field_name))
        && let Some((_, field)) = fields.iter().find(|(own, _)| own == name)
    {
        return field.clone().followed_by(steps.drain(1..));
    }
    start.followed_by(steps)
}

/// On a record, a bare name is a field even if a method has that name: `o.size` does not count the fields of `o`.
/// An object that a name leads to may stand for a Java map, so `p.positions.size` does count them.
fn read_records_by_field(path: &mut Expression) {
    let Expression::Path(start, steps) = path else { return };
    let mut is_on_record = is_record(start);
    for step in steps {
        if let Step::Field { fallback, .. } = step
            && let Fallback::Method(method) = *fallback
            && is_on_record
        {
            *fallback = Fallback::MethodUnlessObject(method);
        }
        is_on_record = picks_an_item(step);
    }
}

/// Whether it gives an entry, an entry's value, or an item of a collection.
fn is_record(expression: &Expression) -> bool {
    match expression {
        Expression::Variable(_) | Expression::Struct(_) | Expression::Call(Function::Element, _) => true,
        Expression::Call(Function::FirstDefined | Function::Nvl, choices) => choices.iter().any(is_record),
        Expression::Path(_, steps) => steps.last().is_some_and(picks_an_item),
        _ => false,
    }
}

fn picks_an_item(step: &Step) -> bool {
    let is_place = |index: &Expression| matches!(index, Expression::Literal(Value::Integer(_)));
    match step {
        Step::Each | Step::Every(_) => true,
        Step::Index(index) => is_place(index),
        Step::Call(Method::Get, arguments) => arguments.iter().all(is_place),
        _ => false,
    }
}

#[derive(Clone, Copy)]
enum View {
    Values,
    Keys,
    Entries,
}

fn view(steps: &[Step]) -> Option<View> {
    match steps {
        [] | [Step::Call(Method::Values | Method::Itself, _)] => Some(View::Values),
        [Step::Call(Method::KeySet, _)] => Some(View::Keys),
        [Step::Call(Method::Entries, _)] => Some(View::Entries),
        [Step::Field { name, .. }] => match name.as_str() {
            "values" | "asList" | "toArray" => Some(View::Values),
            "keys" | "keySet" | "keyset" => Some(View::Keys),
            "entries" | "entrySet" | "entryset" => Some(View::Entries),
            _ => None,
        },
        _ => None,
    }
}

fn split_region(expression: &Expression) -> Option<(String, Vec<Step>)> {
    match expression {
        Expression::Unbound(Unbound::Region(name)) => Some((name.clone(), Vec::new())),
        Expression::Path(start, steps) => split_region(start).map(|(name, _)| (name, steps.clone())),
        _ => None,
    }
}

/// A region that stands outside FROM is a subquery, which reads no more of it than its first step needs.
fn of_region(region: String, mut steps: Vec<Step>) -> Expression {
    let (name, region) = (UNSPOKEN, Expression::Unbound(Unbound::Region(region)));
    let own = |field: &str| {
        Expression::Unbound(Unbound::Implicit).followed_by([Step::field(name, None), Step::field(field, None)])
    };
    let select = |over: Expression, column: Option<Expression>, key: Option<Expression>| {
        let condition = key.map(|key| Expression::Compare(Comparison::Equal, [own("key"), key].into()));
        let (from, columns) =
            (vec![Iterated { name: Some(name.into()), over }], column.map(|column| vec![(None, column)]));
        Expression::Unbound(Unbound::Statement(Statement { from, columns, condition, ..Statement::default() }.into()))
    };
    let (entries, first) = (
        region.clone().followed_by([Step::field("entries", None)]),
        Step::Index(Expression::Literal(Value::Integer(0))),
    );
    let count = Aggregate { kind: Kind::Count, is_distinct: false, of: Aggregate::STAR, at_most: None };
    let (start, taken) = match steps.first().cloned() {
        Some(Step::Field { fallback: Fallback::Method(Method::Size), .. } | Step::Call(Method::Size, _)) => {
            (select(region, Some(Expression::Aggregate(count.into())), None).followed_by([first]), 1)
        }
        Some(Step::Index(key)) => (select(entries, Some(own("value")), Some(key)).followed_by([first]), 1),
        Some(Step::Call(Method::Get, mut key)) => {
            (select(entries, Some(own("value")), key.pop()).followed_by([first]), 1)
        }
        Some(Step::Call(Method::ContainsKey, mut key)) => (
            Expression::Call(
                Function::IsDefined,
                vec![select(entries, Some(own("key")), key.pop()).followed_by([first])],
            ),
            1,
        ),
        Some(step) if view(&steps[..1]).is_some() => (select(region.followed_by([step]), None, None), 1),
        _ => (select(region, None, None), 0),
    };
    start.followed_by(steps.drain(taken..))
}
