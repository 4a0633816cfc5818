//! Adding, removing and running functions.

use std::collections::BTreeSet;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tidegate_cluster::{Commission, FunctionDefinition, Operation, Return, Venue};
use tidegate_event::{FunctionName, MemberName};
use tidegate_region::Verdict;
use tidegate_script::Code;

use super::extract::{self, Nothing, Parameters, Running, Segments};
use super::guard::Pass;
use super::keys::check_keys;
use super::upload::{Upload, parse};
use super::{NDJSON, Problem, disclosure};
use crate::config::code::{self, FunctionTable};
use crate::site::Site;
use crate::stream::{Interruption, Outlet};

/// Each call takes them to its shard.
const MAX_ARGS_BYTES: usize = 1 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Run<'a> {
    #[serde(borrow)]
    args: Option<&'a RawValue>,
    region: Option<String>,
    keys: Option<Vec<String>>,
    members: Option<BTreeSet<MemberName>>,
    groups: Option<BTreeSet<String>>,
}

pub(super) async fn list(Running(site): Running) -> Result<Json<Value>, Problem> {
    let catalog = site.cluster.serving()?;
    let functions = catalog.definitions().functions.iter().map(|(name, FunctionDefinition { code, is_idempotent })| {
        json!({ "name": name, "kind": if matches!(code, Code::Rhai(_)) { "rhai" } else { "custom" }, "idempotent": is_idempotent })
    });
    Ok(Json(json!({ "functions": functions.collect::<Vec<_>>() })))
}

pub(super) async fn get(Running(site): Running, Segments(name): Segments<String>) -> Result<Json<Value>, Problem> {
    Ok(Json(code::of_function(site.cluster.serving()?.function(&name)?)))
}

pub(super) async fn put(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
    mut body: Upload,
) -> Result<StatusCode, Problem> {
    name.parse::<FunctionName>().map_err(Problem::malformed)?;
    let function = body.arguments::<FunctionTable>().await?.check(None).map_err(Problem::malformed)?;
    let existed = site.cluster.serving()?.function(&name).is_ok();
    site.cluster.operate(Operation::SetFunction(name, Some(function)), false).await?;
    Ok(if existed { StatusCode::OK } else { StatusCode::CREATED })
}

pub(super) async fn remove(
    Running(site): Running,
    Segments(name): Segments<String>,
    _: Parameters<Nothing>,
) -> Result<StatusCode, Problem> {
    site.cluster.serving()?.function(&name)?;
    site.cluster.operate(Operation::SetFunction(name, None), false).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A run of one call that fails is answered as any other request. Otherwise a failure is a line among the results.
pub(super) async fn run(
    Running(site): Running,
    pass: Pass,
    Segments(function): Segments<String>,
    _: Parameters<Nothing>,
    headers: HeaderMap,
    mut body: Upload,
) -> Result<Response, Problem> {
    let text = body.value().await?;
    let run: Run<'_> = parse(&text)?;
    let args = run.args.map_or("null", RawValue::get).to_owned();
    if args.len() > MAX_ARGS_BYTES {
        return Err(Problem::too_large("`args` is over the limit of 1 MiB"));
    }
    let commission = Commission { function, args, rights: pass.rights(), is_repeated: false };
    let mut returns = site.cluster.run_function(commission, run.venue(&site, &pass, &headers)?)?;
    let catalog = site.cluster.catalog();
    // A call may write any region that its token may.
    let screen = move |problem| disclosure::screen(problem, &pass, &catalog, |region| pass.write(region).is_ok());
    let is_sole = returns.size_hint() == (1, Some(1));
    if let Some(sole) = futures_util::future::OptionFuture::from(is_sole.then(|| returns.next())).await.flatten() {
        results(sole.outcome.clone()).map_err(&screen)?;
        returns = stream::iter([sole]).boxed();
    }
    let lines = Outlet::spawn(&site.tasks, async move |outlet| {
        let (_share, mut calls, mut failed) = (body, 0, 0);
        while let Some(Return { keys, member, outcome }) = returns.next().await {
            let from = member.as_ref().map(|member| format!(",\"member\":{}", json!(member))).unwrap_or_default();
            calls += 1;
            match results(outcome).map_err(&screen) {
                Ok(results) => {
                    outlet
                        .send(
                            results
                                .iter()
                                .map(|result| format!("{{\"result\":{result}{from}}}\n"))
                                .collect::<String>()
                                .into(),
                        )
                        .await?
                }
                Err(problem) => {
                    failed += 1;
                    let status = problem.status().as_u16();
                    outlet
                        .send_lines([
                            json!({ "error": problem.into_detail(), "status": status, "keys": keys, "member": member }),
                        ])
                        .await?;
                }
            }
        }
        outlet.send_lines([json!({ "calls": calls, "failed": failed })]).await?;
        Ok::<_, Interruption>(())
    });
    Ok(([(header::CONTENT_TYPE, NDJSON)], lines).into_response())
}

fn results(outcome: Result<Verdict, tidegate_cluster::ShardError>) -> Result<Vec<String>, Problem> {
    match outcome? {
        Verdict::Returned(results) => Ok(results),
        Verdict::Refused(refusal) => Err(refusal.into()),
        _ => Err(Problem::unavailable("the call was taken for something else")),
    }
}

impl Run<'_> {
    fn venue(self, site: &Site, pass: &Pass, headers: &HeaderMap) -> Result<Venue, Problem> {
        match (self.region, self.members.is_some() || self.groups.is_some()) {
            (Some(region), false) => {
                // A function on a whole region is told its keys, whatever it does.
                pass.read(&region)
                    .or_else(|refusal| if self.keys.is_some() { pass.write(&region) } else { Err(refusal) })?;
                let catalog = site.cluster.serving()?;
                let region = extract::region_of(&catalog, &region)?;
                let writes = extract::writes_to(site, &catalog, &region, headers)?;
                match self.keys {
                    Some(keys) => check_keys(&keys).map(|()| Venue::Keys(region, writes, keys)),
                    None => Ok(Venue::Region(region, writes)),
                }
            }
            (None, true) if self.keys.is_none() => {
                pass.administer()?;
                Ok(Venue::Members { names: self.members.unwrap_or_default(), groups: self.groups.unwrap_or_default() })
            }
            _ => Err(Problem::malformed(
                "say where it runs: give a `region`, with or without `keys`, or else `members` or `groups`",
            )),
        }
    }
}
