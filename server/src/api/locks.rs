//! Locks.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};
use tidegate_event::check_key;
use tidegate_region::{Lease, LockName};

use super::Problem;
use super::extract::{self, Nothing, Parameters, Running, Segments};
use super::guard::Pass;
use super::upload::Upload;

/// As in Geode.
const LEASE: Duration = Duration::from_secs(120);
const SHORTEST_LEASE: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Claim {
    name: Option<String>,
    region: Option<String>,
    key: Option<String>,
    lease: Option<String>,
    wait: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Renewal {
    lease: Option<String>,
}

pub(super) async fn take(
    Running(site): Running,
    pass: Pass,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<(StatusCode, Json<Value>), Problem> {
    let Claim { name, region, key, lease, wait } = body.arguments().await?;
    let name = match (name, region) {
        (Some(name), None) if key.is_none() => check_key(&name)
            .map(|()| LockName::Named(name))
            .map_err(|_| Problem::malformed("a lock's name must be 1 to 1,024 bytes long"))?,
        (None, Some(region)) => {
            pass.write(&region)?;
            key.as_deref().map(check_key).transpose()?;
            LockName::Of(extract::region_of(&*site.cluster.serving()?, &region)?, key)
        }
        _ => return Err(Problem::malformed("give a `name`, or a `region`, or a `region` and a `key`")),
    };
    pass.lock(&name)?;
    let (lease, wait) =
        (period("lease", lease, LEASE, SHORTEST_LEASE)?, period("wait", wait, Duration::ZERO, Duration::ZERO)?);
    let taking = site.cluster.shards().lock(name, lease, wait, extract::client(&headers)?.map(str::to_owned));
    let lease =
        site.tasks.unless_stopped(taking).await.ok_or_else(|| Problem::unavailable("the member is stopping"))??;
    Ok((StatusCode::CREATED, Json(describe(&lease))))
}

pub(super) async fn renew(
    Running(site): Running,
    pass: Pass,
    Segments(token): Segments<u64>,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<Json<Value>, Problem> {
    let Renewal { lease } = body.arguments().await?;
    let may_shorten = lease.is_some();
    let length = period("lease", lease, LEASE, SHORTEST_LEASE)?;
    let shards = site.cluster.shards();
    pass.lock(&shards.lease(token).await?.name)?;
    let lease = if may_shorten { shards.renew(token, length).await? } else { shards.extend(token, length).await? };
    Ok(Json(describe_to(&pass, &lease)))
}

pub(super) async fn release(
    Running(site): Running,
    pass: Pass,
    Segments(token): Segments<u64>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    let lease = site.cluster.shards().lease(token).await?;
    pass.lock(&lease.name)?;
    site.cluster.shards().unlock(&lease).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn list(Running(site): Running, pass: Pass) -> Result<Json<Value>, Problem> {
    let locks = site.cluster.shards().locks().await?;
    Ok(Json(
        json!({ "locks": Vec::from_iter(locks.iter().filter(|lease| pass.lock(&lease.name).is_ok()).map(|lease| describe_to(&pass, lease))) }),
    ))
}

/// A locked key is shown only to a token that may read its region.
fn describe_to(pass: &Pass, lease: &Lease) -> Value {
    let mut fields = describe(lease);
    if matches!(&lease.name, LockName::Of(region, Some(_)) if pass.read(region.as_str()).is_err()) {
        fields["key"] = "(hidden)".into();
    }
    fields
}

fn describe(Lease { name, token, until, holder, .. }: &Lease) -> Value {
    let (name, region, key) = match name {
        LockName::Named(name) => (Some(name), None, None),
        LockName::Of(region, key) => (None, Some(region), key.as_ref()),
    };
    json!({ "token": token, "name": name, "region": region, "key": key, "expires": until.to_string(), "holder": holder })
}

fn period(field: &str, text: Option<String>, usual: Duration, least: Duration) -> Result<Duration, Problem> {
    let period = text
        .map_or(Some(usual), |text| humantime::parse_duration(&text).ok())
        .filter(|period| (least..=LONGEST).contains(period));
    period.ok_or_else(|| {
        Problem::malformed(format!(
            "`{field}` must be a duration from {} to 24h, like \"30s\"",
            humantime::format_duration(least)
        ))
    })
}
