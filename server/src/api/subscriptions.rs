//! Defining, inspecting and acknowledging durable subscriptions.

use std::collections::BTreeMap;

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::{
    Operation, Pending, QueueStatus, Revision, StreamStatus, Subscription, SubscriptionDefinition, SubscriptionStep,
};
use tidegate_event::{QueryName, SubscriptionName};
use tidegate_queue::QueueKind;

use super::interest::{self, Asked};
use super::{events, upload};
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

pub(super) async fn list(Running(site): Running, _: Parameters<Nothing>) -> Result<Json<Value>, Problem> {
    let (catalog, streams) = (site.cluster.serving()?, site.cluster.streams().await);
    let mut queues = site.cluster.shards().queue_status().await;
    let describe = |(name, subscription): (&String, &Subscription)| {
        describe(name, subscription, queues.remove(&subscription.queue_name(name)), &streams)
    };
    Ok(Json(json!({ "subscriptions": Value::from_iter(catalog.subscriptions().iter().map(describe)) })))
}

pub(super) async fn get(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<Json<Value>, Problem> {
    inspect(&site, &name).await
}

/// The keys of a query beside the subscription's own make one that has no name.
pub(super) async fn put(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
    body: Body,
) -> Result<(StatusCode, Json<Value>), Problem> {
    name.parse::<SubscriptionName>().map_err(Problem::malformed)?;
    let (body, catalog) = (upload::value(body).await?, site.cluster.serving()?);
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
    definition
        .queries
        .extend(own.map(|query| query.check(&catalog)).transpose()?.map(|watch| (String::new(), watch.definition)));
    for (name, query) in queries {
        let watch = query.check(&catalog).map_err(|problem| problem.within(format_args!("query {name}")))?;
        definition.queries.insert(name.to_string(), watch.definition);
    }
    let status = if catalog.subscription(&name).is_ok() { StatusCode::OK } else { StatusCode::CREATED };
    Ok((status, define(&site, &name, Revision::Whole(definition), initial).await?))
}

pub(super) async fn remove(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    site.cluster.serving()?.subscription(&name)?;
    site.cluster.operate(Operation::RemoveQueue(QueueKind::Subscription, name), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn put_query(
    Running(site): Running,
    Segments((name, query)): Segments<(String, QueryName)>,
    Parameters(options): Parameters<QueryOptions>,
    body: Body,
) -> Result<Json<Value>, Problem> {
    let watch = upload::arguments::<Asked>(body).await?.check(&*site.cluster.serving()?)?;
    define(&site, &name, Revision::Query(query.to_string(), Some(watch.definition.into())), options.initial).await
}

pub(super) async fn remove_query(
    Running(site): Running,
    Segments((name, query)): Segments<(String, String)>,
    _: Parameters<Nothing>,
) -> Result<Json<Value>, Problem> {
    if !site.cluster.serving()?.subscription(&name)?.definition.queries.contains_key(&query) {
        return Err(Problem::new(StatusCode::NOT_FOUND, format!("subscription {name} has no query {query:?}")));
    }
    define(&site, &name, Revision::Query(query, None), false).await
}

pub(super) async fn acknowledge(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
    body: Body,
) -> Result<StatusCode, Problem> {
    let Acknowledgement { id } = upload::arguments(body).await?;
    crate::stream::acknowledge(&site.cluster, &name, &events::parse_id(&id)?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn skip(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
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
