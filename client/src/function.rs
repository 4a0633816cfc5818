//! Functions, where they run, and what they return.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::event::present;

/// What a function runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FunctionCode {
    /// Source that defines `fn run(keys, args)`.
    Rhai(String),
    /// The name under which the embedding program has registered it.
    Custom(String),
}

/// One of a site's functions.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FunctionSummary {
    /// Its name.
    pub name: String,
    /// `rhai` or `custom`.
    pub kind: String,
    /// Whether its calls are made again after a failover.
    pub idempotent: bool,
}

/// Where a function runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FunctionTarget<'a> {
    /// On these keys of a region, with one call for those that are colocated.
    Keys(&'a str, &'a [&'a str]),
    /// On all the keys of a region, a page to a call.
    Region(&'a str),
    /// On these members; with none, on all.
    Members(&'a [&'a str]),
    /// On the members of these groups.
    Groups(&'a [&'a str]),
}

/// A line of a function's run: a result, the failure of one call, or last the counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FunctionLine {
    /// What a call has emitted or returned.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub result: Option<Box<RawValue>>,
    /// Why a call has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// The HTTP status of that. Unless it is 503, none of the call's writes was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    /// The keys of the call that has failed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keys: Vec<String>,
    /// The member of a call on one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// How many calls were made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calls: Option<u64>,
    /// How many of them have failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed: Option<u64>,
}
