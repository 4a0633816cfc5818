//! Defining, inspecting and acknowledging durable subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::{
    Operation, Pending, QueueStatus, Revision, StreamStatus, Subscription, SubscriptionDefinition, SubscriptionStep,
};
use tidegate_event::{QueryName, SubscriptionName};
use tidegate_queue::QueueKind;

use super::guard::Pass;
use super::interest::{self, Asked};
use super::upload::Upload;
use super::{Ready, events, upload};
use crate::api::extract::{Nothing, Parameters, Running, Segments};
use crate::api::problem::Problem;
use crate::site::Site;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case", expecting = "an object")]
struct Settings {
    queries: BTreeMap<QueryName, Asked>,
    initial: bool,
    idle_timeout: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct QueryOptions {
    #[serde(default)]
    initial: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Acknowledgement {
    id: String,
}

/// The subscription that the path names, if the token may read all of its regions. It need not exist.
pub(super) struct Readable {
    pub(super) site: Arc<Site>,
    pub(super) name: String,
    pass: Pass,
}

#[derive(Deserialize)]
struct Names {
    name: String,
}

impl FromRequestParts<Ready> for Readable {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, ready: &Ready) -> Result<Self, Problem> {
        let (Running(site), pass) = (Running::of(ready)?, Pass::from_request_parts(parts, ready).await?);
        let Segments(Names { name }) = Segments::from_request_parts(parts, ready).await?;
        site.cluster.serving()?.subscription(&name).map_or(Ok(()), |subscription| check_reader(&pass, subscription))?;
        if parts.method != Method::GET && !parts.uri.path().ends_with(&format!("{name}/ack")) {
            pass.record(format_args!("{} {}", parts.method, parts.uri));
        }
        Ok(Self { site, name, pass })
    }
}

fn check_reader(pass: &Pass, subscription: &Subscription) -> Result<(), Problem> {
    subscription.definition.queries.values().try_for_each(|query| pass.read(query.region.as_str()))
}

pub(super) async fn list(Running(site): Running, pass: Pass, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    let (catalog, streams) = (site.cluster.serving()?, site.cluster.streams().await);
    let mut queues = site.cluster.shards().queue_status().await;
    let describe = |(name, subscription): (&String, &Subscription)| {
        describe(name, subscription, queues.remove(&subscription.queue_name(name)), &streams)
    };
    Ok(Json(
        json!({ "subscriptions": Value::from_iter(catalog.subscriptions().iter().filter(|(_, subscription)| check_reader(&pass, subscription).is_ok()).map(describe)) }),
    ))
}

pub(super) async fn get(Readable { site, name, .. }: Readable, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    inspect(&site, &name).await
}

/// The keys of a query beside the subscription's own make one that has no name.
pub(super) async fn put(
    Readable { site, name, pass }: Readable,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<(StatusCode, Json<Value>), Problem> {
    name.parse::<SubscriptionName>().map_err(Problem::malformed)?;
    let (body, catalog) = (body.value().await?, site.cluster.serving()?);
    let (Settings { queries, initial, idle_timeout }, mut rest): (_, BTreeMap<String, Box<RawValue>>) =
        (upload::parse(&body)?, upload::parse(&body)?);
    rest.retain(|key, _| !["queries", "initial", "idle-timeout"].contains(&key.as_str()));
    let own = (!rest.is_empty() || queries.is_empty())
        .then(|| upload::parse::<Asked>(&serde_json::to_vec(&rest).unwrap_or_default()))
        .transpose()?;
    let idle_timeout = idle_timeout
        .map(|text| {
            humantime::parse_duration(&text)
                .map_err(|_| Problem::malformed("`idle-timeout` must be a duration, like 5m"))
        })
        .transpose()?;
    let mut definition = SubscriptionDefinition { idle_timeout, ..SubscriptionDefinition::default() };
    definition.queries.extend(
        own.map(|query| query.check(&catalog, &pass)).transpose()?.map(|watch| (String::new(), watch.definition)),
    );
    for (name, query) in queries {
        let watch = query.check(&catalog, &pass).map_err(|problem| problem.within(format_args!("query {name}")))?;
        definition.queries.insert(name.to_string(), watch.definition);
    }
    let status = if catalog.subscription(&name).is_ok() { StatusCode::OK } else { StatusCode::CREATED };
    Ok((status, define(&site, &name, Revision::Whole(definition), initial).await?))
}

pub(super) async fn remove(
    Readable { site, name, .. }: Readable,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    site.cluster.serving()?.subscription(&name)?;
    site.cluster.operate(Operation::RemoveQueue(QueueKind::Subscription, name), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn put_query(
    Readable { site, name, pass }: Readable,
    Segments((_, query)): Segments<(String, QueryName)>,
    Parameters(options): Parameters<QueryOptions>,
    mut body: Upload,
) -> Result<Json<Value>, Problem> {
    let watch = body.arguments::<Asked>().await?.check(&*site.cluster.serving()?, &pass)?;
    define(&site, &name, Revision::Query(query.to_string(), Some(watch.definition.into())), options.initial).await
}

pub(super) async fn remove_query(
    Readable { site, name, .. }: Readable,
    Segments((_, query)): Segments<(String, String)>,
    _: Parameters<Nothing>,
) -> Result<Json<Value>, Problem> {
    if !site.cluster.serving()?.subscription(&name)?.definition.queries.contains_key(&query) {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("subscription {name} has no query {query:?}")));
    }
    define(&site, &name, Revision::Query(query, None), false).await
}

pub(super) async fn acknowledge(
    Readable { site, name, .. }: Readable,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<StatusCode, Problem> {
    let Acknowledgement { id } = body.arguments().await?;
    crate::stream::acknowledge(&site.cluster, &name, &events::parse_id(&id)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn skip(Readable { site, name, .. }: Readable, _: Parameters<Nothing>) -> Result<StatusCode, Problem> {
    let catalog = site.cluster.serving()?;
    let subscription = catalog.subscription(&name)?;
    site.cluster.shards().acknowledge(&subscription.queue_name(&name), subscription.turn, None).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Returns once no later write can pass the subscription by.
async fn define(site: &Site, name: &str, revision: Revision, is_initial: bool) -> Result<Json<Value>, Problem> {
    let (cluster, shards) = (&site.cluster, site.cluster.shards());
    let step = SubscriptionStep::Define { revision, is_initial, heads: shards.heads().await? };
    cluster.operate(Operation::Subscription(name.into(), step), false).await?;
    shards.subscriber(&cluster.catalog().subscription(name)?.queue_name(name)).await?;
    inspect(site, name).await
}

async fn inspect(site: &Site, name: &str) -> Result<Json<Value>, Problem> {
    let (catalog, shards) = (site.cluster.serving()?, site.cluster.shards());
    let subscription = catalog.subscription(name)?;
    let queue = subscription.queue_name(name);
    let (pending, mut queues, streams) =
        tokio::join!(shards.pending(&queue), shards.queue_status(), site.cluster.streams());
    let (Pending { events, is_estimate, owes_reset }, mut fields) =
        (pending?, describe(name, subscription, queues.remove(&queue), &streams));
    (fields["pending"], fields["pending_is_exact"], fields["owes_reset"]) =
        (events.into(), (!is_estimate).into(), owes_reset.into());
    Ok(Json(fields))
}

fn describe(name: &str, subscription: &Subscription, status: Option<QueueStatus>, streams: &[StreamStatus]) -> Value {
    let SubscriptionDefinition { queries, idle_timeout } = &subscription.definition;
    let mut fields = crate::status::of_subscription(subscription, status.as_ref(), streams);
    let mut settings = queries.get("").map_or(json!({}), interest::describe);
    settings["queries"] = queries
        .iter()
        .filter(|(name, _)| !name.is_empty())
        .map(|(name, query)| (name, interest::describe(query)))
        .collect();
    settings["idle-timeout"] = idle_timeout.map(|timeout| humantime::format_duration(timeout).to_string()).into();
    (fields["name"], fields["settings"]) = (name.into(), settings);
    fields
}
