//! What keeps sites in agreement: resolvers, conflicts, repairs and retired sites.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::event::present;

/// A region's rule for concurrent writes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Resolver {
    /// The latest write wins.
    LastWriteWins,
    /// Each field goes to the write that changed it last.
    MergeFields,
    /// The write of the first of these sites wins.
    SitePriority(Vec<String>),
    /// The value in which this field is greatest wins.
    Highest(String),
    /// The source of a Rhai script that decides.
    Rhai(String),
    /// The name of a resolver that the program embedding the site has registered.
    Custom(String),
}

/// Concurrent writes that met at a site.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// Their key.
    pub key: String,
    /// When they met, in RFC 3339.
    pub time: String,
    /// The writes, with the latest last.
    pub candidates: Vec<Candidate>,
    /// What readers saw afterwards.
    pub outcome: Candidate,
    /// The resolver that decided.
    pub resolver: String,
    /// Why it failed, so that the last write won.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
}

/// One write of a [`Conflict`], or its outcome.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Candidate {
    /// Where it was made; none for an outcome that the resolver made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    /// When it was made there, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    /// Whether it is a destroy.
    pub destroyed: bool,
    /// Its value, unless that is too long to be logged.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    /// The length of a value that is too long to be logged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_bytes: Option<u64>,
}

/// A line of [`verify`](crate::Client::verify) or [`sync`](crate::Client::sync).
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum RepairLine {
    /// The remote site lacks something of a key.
    #[non_exhaustive]
    Difference {
        /// Its region.
        region: String,
        /// The key.
        key: String,
        /// `entry`, `update` or `destroy`; or with an empty key, `clear`.
        lacks: String,
    },
    /// How far the work has got.
    #[non_exhaustive]
    Progress {
        /// From 0 to 1.
        done: f64,
        /// The differences so far.
        found: u64,
    },
    /// The last line of work that is complete.
    #[non_exhaustive]
    Summary {
        /// How many were found, or mended.
        differences: u64,
        /// The regions that the remote site does not have.
        absent_regions: Vec<String>,
        /// What crossed the link for it.
        link_bytes: u64,
    },
    /// The last line of work that broke off.
    #[non_exhaustive]
    Failure {
        /// Why.
        error: String,
    },
}

/// A site that another has heard of.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KnownSite {
    /// Its name.
    pub name: String,
    /// The sites that it has senders to; none if nothing has come from it since the last restart.
    pub sends_to: Option<Vec<String>>,
    /// The sites that have retired it.
    pub retired_by: Vec<String>,
}
