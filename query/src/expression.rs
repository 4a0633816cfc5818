//! An expression as a tree. Chains are flat, so only brackets make it deep.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::aggregate::Aggregate;
use crate::method::Method;
use crate::parse::Statement;
use crate::select::{Over, Select};
use crate::value::{Comparison, Operator, Value};

/// Names a variable. No two of a query have the same.
pub(crate) type Slot = u32;

/// The variables of a condition or an index on one entry.
pub(crate) const KEY: Slot = 0;
pub(crate) const VALUE: Slot = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Expression {
    Literal(Value<'static>),
    Variable(Slot),
    Path(Box<Self>, Vec<Step>),
    Set(Vec<Self>),
    Struct(Vec<(String, Self)>),
    Arithmetic(Box<Self>, Vec<(Operator, Self)>),
    Compare(Comparison, Box<[Self; 2]>),
    In(Box<[Self; 2]>),
    /// IN a constant collection of plain values, with their keys.
    Among(Box<Self>, Value<'static>, Arc<BTreeSet<Vec<u8>>>),
    Like(Box<[Self; 2]>),
    Call(Function, Vec<Self>),
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
    Select(Box<Select>),
    Aggregate(Box<Aggregate>),
    #[serde(skip)]
    Unbound(Unbound),
}

/// What the parser leaves for [`bind`](crate::bind) to replace.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Unbound {
    /// Whatever has the first step of a path that begins with a bare name.
    Implicit,
    Parameter(usize),
    Region(String),
    Statement(Box<Statement>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Function {
    IsDefined,
    Nvl,
    Element,
    ToDate,
    /// The first of its arguments that is not UNDEFINED.
    FirstDefined,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Step {
    /// A field. Where there is none, the field that Java would take it for, or else its fallback.
    Field {
        name: String,
        otherwise: Option<String>,
        fallback: Fallback,
    },
    Call(Method, Vec<Expression>),
    Index(Expression),
    /// Only in an index, and in what is compared with one: each item, as FROM has them.
    Each,
    /// Only in an index: the values of these keys of a map, or with none, every value or item.
    Every(Vec<String>),
}

/// What a bare name such as `size` means for a value that has no such field.
///
/// An index's id is a hash of its encoded expression, so the order of the variants decides which indexes are rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Fallback {
    Undefined,
    /// The method with no arguments, also of an object, which then stands for a Java map.
    Method(Method),
    /// The method of a text, an array or a number. An object is a record here, and the name is a missing field.
    MethodUnlessObject(Method),
}

/// The expressions directly within one, by either kind of reference.
macro_rules! parts {
    ($name:ident, $iter:ident $(, $mutable:tt)?) => {
        pub(crate) fn $name(&$($mutable)? self) -> Vec<&$($mutable)? Self> {
            let mut parts = Vec::new();
            match self {
                Self::Literal(_) | Self::Variable(_) | Self::Unbound(_) => {}
                Self::Path(start, steps) => {
                    parts.push(&$($mutable)? **start);
                    for step in steps {
                        match step {
                            Step::Call(_, arguments) => parts.extend(arguments),
                            Step::Index(index) => parts.push(index),
                            _ => {}
                        }
                    }
                }
                Self::Set(all) | Self::Call(_, all) | Self::And(all) | Self::Or(all) => parts.extend(all),
                Self::Struct(fields) => parts.extend(fields.$iter().map(|(_, field)| field)),
                Self::Arithmetic(first, rest) => parts.extend([&$($mutable)? **first].into_iter().chain(rest.$iter().map(|(_, next)| next))),
                Self::Compare(_, both) | Self::In(both) | Self::Like(both) => parts.extend(both.$iter()),
                Self::Among(inner, ..) | Self::Not(inner) => parts.push(&$($mutable)? **inner),
                Self::Aggregate(aggregate) => parts.push(&$($mutable)? aggregate.of),
                Self::Select(select) => {
                    let Select { from, grouping, projection, order, .. } = &$($mutable)? **select;
                    for each in from {
                        if let Over::Collection(collection) = &$($mutable)? each.over {
                            parts.push(collection);
                        }
                        parts.extend(&$($mutable)? each.conditions);
                    }
                    if let Some(grouping) = grouping {
                        parts.extend(&$($mutable)? grouping.keys);
                        parts.extend(grouping.aggregates.$iter().map(|aggregate| &$($mutable)? aggregate.of));
                        parts.extend(&$($mutable)? grouping.having);
                    }
                    parts.extend([projection].into_iter().chain(order.$iter().map(|(key, _)| key)));
                }
            }
            parts
        }
    };
}

impl Expression {
    parts!(parts, iter);
    parts!(parts_mut, iter_mut, mut);

    /// NOT is pushed into comparisons, which shows where a field is missing: `NOT (missing = 5)` is true.
    pub(crate) fn negated(self) -> Self {
        match self {
            Self::Compare(comparison, operands) => Self::Compare(comparison.opposite(), operands),
            Self::And(parts) => Self::Or(parts.into_iter().map(Self::negated).collect()),
            Self::Or(parts) => Self::And(parts.into_iter().map(Self::negated).collect()),
            Self::Not(inner) => *inner,
            other => Self::Not(other.into()),
        }
    }

    /// It, and then some more steps.
    pub(crate) fn followed_by(self, more: impl IntoIterator<Item = Step>) -> Self {
        let (start, mut steps) = if let Self::Path(start, steps) = self { (*start, steps) } else { (self, Vec::new()) };
        steps.extend(more);
        if steps.is_empty() { start } else { Self::Path(start.into(), steps) }
    }

    /// The conditions that must all be TRUE for it to be.
    pub(crate) fn into_conjuncts(self) -> Vec<Self> {
        if let Self::And(parts) = self {
            parts.into_iter().flat_map(Self::into_conjuncts).collect()
        } else {
            vec![self]
        }
    }

    /// Whether it or any expression within it passes the test.
    pub(crate) fn has(&self, test: &dyn Fn(&Self) -> bool) -> bool {
        test(self) || self.parts().into_iter().any(|part| part.has(test))
    }

    pub(crate) fn reads_regions(&self) -> bool {
        self.has(&|part| matches!(part, Self::Select(select) if select.from.iter().any(|each| each.region().is_some())))
    }

    /// The variables that it uses and does not itself define.
    pub(crate) fn variables(&self) -> BTreeSet<Slot> {
        let mut used: BTreeSet<_> = self.parts().into_iter().flat_map(Self::variables).collect();
        match self {
            Self::Variable(slot) => used.extend([*slot]),
            Self::Select(select) => used.retain(|slot| !select.defines(*slot)),
            _ => {}
        }
        used
    }

    /// Replaces each outermost part for which `replacement` has one.
    pub(crate) fn replace(&mut self, replacement: &mut dyn FnMut(&Self) -> Option<Self>) {
        if let Some(new) = replacement(self) {
            *self = new;
            return;
        }
        self.parts_mut().into_iter().for_each(|part| part.replace(replacement));
        if let Self::Path(start, steps) = self
            && matches!(**start, Self::Path(..))
        {
            *self = start.clone().followed_by(std::mem::take(steps));
        }
    }
}

impl Step {
    /// As in Java, `SecId` and `getSecId` also read `secId`.
    pub(crate) fn field(name: &str, method: Option<Method>) -> Self {
        let otherwise =
            field_of_getter(name).or_else(|| field_of_getter(&format!("get{name}"))).filter(|other| other != name);
        Self::Field { name: name.into(), otherwise, fallback: method.map_or(Fallback::Undefined, Fallback::Method) }
    }

    pub(crate) fn field_name(&self) -> Option<&str> {
        if let Self::Field { name, .. } = self { Some(name) } else { None }
    }
}

/// By the rule of JavaBeans: `getId` reads `id`, and `getID` reads `ID`.
pub(crate) fn field_of_getter(name: &str) -> Option<String> {
    let field = name.strip_prefix("get").or_else(|| name.strip_prefix("is"))?;
    let mut letters = field.chars();
    let (first, rest) = (letters.next().filter(|first| first.is_uppercase())?, letters.as_str());
    Some(if rest.starts_with(char::is_uppercase) {
        field.into()
    } else {
        first.to_lowercase().chain(rest.chars()).collect()
    })
}
