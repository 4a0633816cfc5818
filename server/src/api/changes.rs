//! Changing the site's definitions. Every route that does so comes through here, so that each change is checked and
//! judged alike, and can be tried out with `dry-run` or made with `force`.

mod counts;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tidegate_cluster::{
    Action, Catalog, Change, Consent, Definitions, Obstacle, Operation, Run, ShardError, SinkDefinition, Subject,
};

use self::counts::FilterCounts;
use super::{Problem, stores};
use crate::config::changes::changed_keys;
use crate::config::is_loopback;
use crate::site::Site;

/// How long a change is worked out again while other changes keep coming first.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct ChangeOptions {
    pub(super) dry_run: bool,
    force: bool,
}

/// A change, as an answer gives it.
#[derive(Debug, Serialize)]
pub(super) struct ChangeReport {
    action: Action,
    kind: &'static str,
    name: String,
    keys: Vec<String>,
    /// Why it is not made.
    held: Option<String>,
    /// The harm that it can do, whether or not it is made.
    danger: Option<String>,
    counts: Vec<FilterCounts>,
}

impl ChangeReport {
    /// Of a change to settings that only the member's start takes.
    pub(super) fn of_member(name: &str, keys: Vec<String>) -> Self {
        let held = Some("it takes effect when the member starts with this file".into());
        Self { action: Action::Change, kind: "member", name: name.into(), keys, held, danger: None, counts: Vec::new() }
    }
}

/// Makes those changes that may be made, unless it is a dry run. `edit` turns the site's definitions into those that
/// are wanted. It is called again if another change comes first, so that none is undone.
pub(super) async fn redefine(
    site: &Site,
    options: ChangeOptions,
    edit: impl Fn(&Catalog, &mut Definitions) -> Result<(), Problem>,
) -> Result<Vec<ChangeReport>, Problem> {
    let consent = if options.force { Consent::Given } else { Consent::Withheld };
    let run = if options.dry_run { Run::Dry } else { Run::Real };
    let began = Instant::now();
    loop {
        let catalog = site.cluster.latest_catalog().await?;
        let present = catalog.definitions();
        let mut wanted = present.clone();
        edit(&catalog, &mut wanted)?;
        check_changes(site, present, &wanted)?;
        let review = site.cluster.review(&catalog, &wanted, consent, run).await;
        check_tokens(site, present, &review.definitions)?;
        if !options.dry_run && review.definitions != *present {
            match site.cluster.operate(Operation::Redefine([present.clone(), review.definitions].into()), false).await {
                Err(ShardError::Overtaken) if began.elapsed() < PATIENCE => continue,
                outcome => outcome?,
            };
        }
        let mut reports = Vec::new();
        for change in review.changes {
            let counts = match options.dry_run || !change.is_made {
                true => counts::of_change(site, &change.subject, present, &wanted).await,
                false => Vec::new(),
            };
            reports.push(report(change, present, &wanted, counts));
        }
        return Ok(reports);
    }
}

/// What a request that sets one thing answers in place of its usual answer: after a dry run the change, and if the
/// change was held back an error.
pub(super) fn unless_made(options: ChangeOptions, reports: &[ChangeReport]) -> Option<Response> {
    if options.dry_run {
        return Some(Json(json!({ "changes": reports })).into_response());
    }
    let (report, held) = reports.iter().find_map(|report| Some((report, report.held.as_ref()?)))?;
    let counts: String = report.counts.iter().map(|counts| format!("; {counts}")).collect();
    let problem =
        Problem::new(StatusCode::CONFLICT, format!("{} {} is not changed: {held}{counts}", report.kind, report.name));
    Some(if report.danger.is_some() { problem.with_reason("dangerous") } else { problem }.into_response())
}

/// Of a request that has set one thing.
pub(super) fn status_of(reports: &[ChangeReport]) -> StatusCode {
    if reports.iter().any(|report| report.action == Action::Add) { StatusCode::CREATED } else { StatusCode::OK }
}

fn report(change: Change, present: &Definitions, wanted: &Definitions, counts: Vec<FilterCounts>) -> ChangeReport {
    let (held, danger) = match change.obstacle {
        None => (None, None),
        Some(Obstacle::Fixed(reason)) => (Some(reason.into()), None),
        Some(Obstacle::Danger(harm)) => (Some(format!("it needs --force, since {harm}")), Some(harm)),
    };
    ChangeReport {
        action: change.action,
        kind: change.subject.kind(),
        name: change.subject.name(),
        keys: changed_keys(&change.subject, present, wanted),
        held: held.filter(|_| !change.is_made),
        danger,
        counts,
    }
}

/// Whether this member can run what is new or changed, which only a running member can tell.
fn check_changes(site: &Site, present: &Definitions, wanted: &Definitions) -> Result<(), Problem> {
    let storage = &site.config.storage;
    let unfit = |cause: String| Problem::new(StatusCode::CONFLICT, cause);
    let check_lens = |lens| site.cluster.shards().lens(lens).map(drop).map_err(Problem::malformed);
    for (name, region) in wanted.regions.iter().filter(|(name, region)| present.regions.get(*name) != Some(region)) {
        let check = || {
            storage.resolvers.prepare(&region.resolver).map_err(unfit)?;
            region.charter.writer.iter().try_for_each(|writer| storage.code.writer(writer).map(drop)).map_err(unfit)?;
            region.charter.store.iter().try_for_each(|store| stores::check(site, Some(name), store))
        };
        check().map_err(|problem| problem.within(Subject::Region(name.clone())))?;
    }
    for (name, function) in wanted.functions.iter().filter(|(name, new)| present.functions.get(*name) != Some(new)) {
        storage.code.function(&function.code).map_err(|cause| unfit(cause).within(Subject::Function(name.clone())))?;
    }
    for (name, store) in
        wanted.store_patterns.iter().filter(|(name, new)| present.store_patterns.get(*name) != Some(new))
    {
        stores::check(site, None, store).map_err(|problem| problem.within(Subject::Pattern(name.clone())))?;
    }
    for (name, sender) in wanted.senders.iter().filter(|(name, new)| present.senders.get(*name) != Some(new)) {
        check_lens(&sender.queue.lens).map_err(|problem| problem.within(Subject::Sender(name.clone())))?;
    }
    for (name, listener) in wanted.listeners.iter().filter(|(name, new)| present.listeners.get(*name) != Some(new)) {
        let old_sink = present.listeners.get(name).map(|listener| &listener.sink);
        let checked = check_lens(&listener.queue.lens).and_then(|()| check_sink(site, old_sink, &listener.sink));
        checked.map_err(|problem| problem.within(Subject::Listener(name.clone())))?;
    }
    Ok(())
}

/// A request must not be able to append to any file that the member can write.
fn check_sink(site: &Site, old: Option<&SinkDefinition>, new: &SinkDefinition) -> Result<(), Problem> {
    let path =
        |sink: &SinkDefinition| if let SinkDefinition::File(file) = sink { Some(file.path.clone()) } else { None };
    let is_for_events = |path: &PathBuf| path.extension().is_some_and(|ending| ending == "ndjson" || ending == "jsonl");
    if path(new).is_some_and(|new| !is_for_events(&new) && Some(new) != old.and_then(path)) {
        return Err(Problem::malformed("a `file` that is given in a request must end in .ndjson or .jsonl"));
    }
    site.sinks.check(new).map_err(Problem::malformed)
}

/// Whether this member's API can serve with the tokens that the site would have.
fn check_tokens(site: &Site, present: &Definitions, next: &Definitions) -> Result<(), Problem> {
    let api = &site.config.api;
    if next.tokens == present.tokens {
        Ok(())
    } else if next.tokens.is_empty() && !api.is_insecure && !is_loopback(&api.listen) {
        Err(Problem::malformed("this member's API is beyond loopback, so the site needs a token"))
    } else if !next.tokens.is_empty() {
        api.check_tokens().map_err(Problem::malformed)
    } else {
        Ok(())
    }
}
