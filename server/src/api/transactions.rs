//! Transactions.

use std::collections::BTreeSet;

use axum::Json;
use axum::http::HeaderMap;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::Writes;
use tidegate_event::{Tag, check_key, decode_text, json};
use tidegate_region::{Action, Condition, MAX_TRANSACTION_OPS, Reason, Tags, Verdict, Write};

use super::extract::{self, Lifetime, Nothing, Parameters, Running};
use super::guard::Pass;
use super::upload::{Upload, parse};
use super::{Problem, disclosure};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Transaction<'a> {
    #[serde(borrow)]
    ops: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Step<'a> {
    region: String,
    key: String,
    op: Option<Kind>,
    #[serde(borrow, default, deserialize_with = "present")]
    value: Option<&'a RawValue>,
    ttl: Option<Lifetime>,
    if_match: Option<String>,
    if_none_match: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Put,
    Patch,
    Destroy,
    Invalidate,
    Check,
}

/// serde would read `null` as an absent field.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(deserializer).map(Some)
}

pub(super) async fn commit(
    Running(site): Running,
    pass: Pass,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Json<Value>, Problem> {
    let (text, catalog, mut writes) = (body.whole().await?, site.cluster.serving()?, Writes::default());
    let text = decode_text(&text).map_err(Problem::malformed)?;
    let Transaction { ops } = parse(&text)?;
    if ops.len() > MAX_TRANSACTION_OPS {
        return Err(Problem::too_large("the transaction has more ops than the limit of 10,000"));
    }
    let mut first = None;
    let mut regions = BTreeSet::new();
    let mut add = |op: &RawValue| {
        let step: Step<'_> = serde_json::from_str(op.get()).map_err(Problem::malformed)?;
        let value = step.value.map(|value| json::compact(value.get().as_bytes())).transpose()?;
        let write = step.write(value.as_deref())?;
        if write.action.is_local() { pass.write(&step.region) } else { pass.read(&step.region) }?;
        writes.enter(&catalog, extract::context(&site, &extract::region_of(&catalog, &step.region)?, &headers)?)?;
        let (region, key) = first.get_or_insert_with(|| (step.region.clone(), step.key.clone()));
        catalog.check_colocated([(region, key), (&step.region, &step.key)]).map_err(Problem::malformed)?;
        writes.push(&write);
        regions.insert(step.region.clone());
        Ok(())
    };
    for (at, op) in ops.into_iter().enumerate() {
        add(op).map_err(|problem: Problem| problem.within(format_args!("ops[{at}]")))?;
    }
    writes.fence(extract::fences(&headers)?);
    writes.transact();
    let screen = |problem: Problem| disclosure::screen(problem, &pass, &catalog, |region| regions.contains(region));
    let tags = match site.cluster.write(writes).await.map_err(|cause| screen(cause.into()))? {
        Verdict::Committed(tags) => tags,
        Verdict::Refused(refusal) if matches!(refusal.reason, Reason::Fenced(_) | Reason::Rejected(_)) => {
            return Err(screen(refusal.into()));
        }
        Verdict::Refused(refusal) => {
            let at = refusal.place;
            return Err(screen(refusal.into()).within(format_args!("ops[{at}]")));
        }
        _ => Vec::new(),
    };
    Ok(Json(json!({ "etags": Vec::from_iter(tags.into_iter().map(|tag| tag.map(|tag| tag.to_string()))) })))
}

impl Step<'_> {
    fn write<'a>(&'a self, value: Option<&'a [u8]>) -> Result<Write<'a>, Problem> {
        check_key(&self.key)?;
        let condition = Condition {
            if_match: self.if_match.as_deref().map(tags),
            if_none_match: self.if_none_match.as_deref().map(tags),
        };
        let condition = Some(condition).filter(|condition| *condition != Condition::default());
        let action = match (self.op, value) {
            (None | Some(Kind::Put), Some(value)) => Action::Put(value),
            (Some(Kind::Patch), Some(patch)) => Action::Patch(patch),
            (_, Some(_)) => return Err(Problem::malformed("only a put or a patch takes a \"value\"")),
            (None | Some(Kind::Check), None) if condition.is_some() && self.ttl.is_none() => Action::Check,
            (Some(Kind::Check), None) if condition.is_none() => {
                return Err(Problem::malformed("a check needs \"if_match\" or \"if_none_match\""));
            }
            (None | Some(Kind::Put | Kind::Patch), None) => {
                return Err(Problem::malformed(
                    "the field \"value\" is missing; or give a condition, or \"op\":\"destroy\"",
                ));
            }
            (Some(Kind::Destroy), None) if self.ttl.is_none() => Action::Destroy,
            (Some(Kind::Invalidate), None) if self.ttl.is_none() => Action::Invalidate,
            (_, None) => return Err(Problem::malformed("only a put or a patch takes a \"ttl\"")),
        };
        Ok(Write { condition, ttl: self.ttl.map(|ttl| ttl.0), ..Write::new(&self.key, action) })
    }
}

/// With or without the quotes that its header has. One that this site could not have given matches nothing.
fn tags(text: &str) -> Tags {
    if text == "*" { Tags::Any } else { Tags::OneOf(Tag::parse(text.trim_matches('"')).into_iter().collect()) }
}
