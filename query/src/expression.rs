//! An expression as a tree. Chains are flat, so only brackets make it deep.

use crate::evaluate::EvaluationError;
use crate::method::Method;
use crate::parse::{self, SyntaxError};
use crate::value::{Comparison, Operator, Value};

#[derive(Clone, Debug)]
pub(crate) enum Expression {
    Literal(Value<'static>),
    /// The value that is being judged.
    Subject,
    Path(Box<Self>, Vec<Step>),
    Set(Vec<Self>),
    Arithmetic(Box<Self>, Vec<(Operator, Self)>),
    Compare(Comparison, Box<[Self; 2]>),
    In(Box<[Self; 2]>),
    Like(Box<[Self; 2]>),
    IsDefined(Box<Self>),
    Nvl(Box<[Self; 2]>),
    Not(Box<Self>),
    And(Vec<Self>),
    Or(Vec<Self>),
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// A field, or where there is none, a method that takes no arguments.
    Field(String, Option<Method>),
    Call(Method, Vec<Expression>),
    Index(Expression),
}

impl Expression {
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
}

/// A condition on one value, as it follows WHERE.
#[derive(Clone, Debug)]
pub struct Predicate(pub(crate) Expression);

impl Predicate {
    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        parse::condition(text).map(Self)
    }

    /// Whether it is TRUE of a compact, checked value.
    pub fn holds(&self, value: &[u8]) -> Result<bool, EvaluationError> {
        Ok(matches!(self.0.evaluate(value)?, Value::Bool(true)))
    }
}
