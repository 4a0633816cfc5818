//! A region's conflict log.

use axum::http::header;
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::value::RawValue;
use tidegate_region::{Conflict, Logged};

use super::extract::{Nothing, Parameters, Target};
use super::{NDJSON, Problem};
use crate::stream::{Interruption, Outlet};

#[derive(Serialize)]
struct Line<'a> {
    key: &'a str,
    time: String,
    candidates: Vec<Write<'a>>,
    outcome: Write<'a>,
    resolver: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    failure: Option<&'a str>,
}

/// A candidate, or an outcome. One that the resolver made has no site and no time.
#[derive(Serialize)]
struct Write<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    site: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    destroyed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<&'a RawValue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_bytes: Option<usize>,
}

pub(super) async fn list(
    Target { site, region, .. }: Target,
    _: Parameters<Nothing>,
) -> Result<impl IntoResponse, Problem> {
    let mut conflicts = site.cluster.shards().conflicts(&region)?;
    let mut next = conflicts.next().await?;
    let body = Outlet::spawn(&site.tasks, async move |outlet| {
        while let Some(conflict) = next {
            outlet.send_lines([line(&conflict)]).await?;
            next = conflicts.next().await?;
        }
        Ok::<_, Interruption>(())
    });
    Ok(([(header::CONTENT_TYPE, NDJSON)], body))
}

fn line(conflict: &Conflict) -> Line<'_> {
    let candidate = |at: usize| {
        let (site, time, logged) = &conflict.candidates[at];
        Write { site: Some(site), time: Some(time.to_string()), ..write(logged) }
    };
    Line {
        key: &conflict.key,
        time: conflict.time.to_string(),
        candidates: (0..conflict.candidates.len()).map(candidate).collect(),
        outcome: conflict
            .winner
            .filter(|at| *at < conflict.candidates.len())
            .map_or_else(|| write(&conflict.outcome), candidate),
        resolver: &conflict.resolver,
        failure: conflict.failure.as_deref(),
    }
}

fn write(logged: &Logged) -> Write<'_> {
    let (value, value_bytes) = match logged {
        Logged::Destroyed => (None, None),
        Logged::Value(value) => (serde_json::from_str(value).ok(), None),
        Logged::Long { bytes } => (None, Some(*bytes)),
    };
    Write { site: None, time: None, destroyed: *logged == Logged::Destroyed, value, value_bytes }
}
