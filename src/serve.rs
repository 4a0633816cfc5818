//! `serve` and `check`.

use std::path::Path;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tidegate_server::{Config, Member};
use tokio::signal::unix::{SignalKind, signal};

use crate::logging;
use crate::output::say;

/// How long a member waits for standard output to take the line with its addresses.
const OUTPUT_LIMIT: Duration = Duration::from_secs(1);
/// How long a member that has failed may take to stop. A task that has panicked may have left others waiting for it.
const FAILED_STOP_LIMIT: Duration = Duration::from_secs(10);

pub(crate) async fn serve(file: Option<&Path>) -> anyhow::Result<()> {
    // A closed terminal and tools that rotate logs send SIGHUP. Catching it keeps it from ending the process.
    let _hangups = signal(SignalKind::hangup())?;
    let config = file.map_or_else(|| Ok(Config::default()), Config::load)?;
    // Services start with room for 1,024 files, which is fewer than `max-connections`.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let (site, mut stop) = (config.site().to_owned(), std::pin::pin!(stop_signal()?));
    let member = tokio::select! {
        member = Member::start(config) => member?,
        // Recovery can be left at any point, as it can by a crash.
        () = &mut stop => return Ok(()),
    };
    member.report_dropped_log_lines(logging::dropped_lines);
    let ports = [("receiver", member.receiver_address()), ("cluster port", member.cluster_address())];
    let ports: String = ports.iter().filter_map(|(name, address)| Some(format!("; {name} {}", (*address)?))).collect();
    // A member neither fails nor waits because no one reads its output.
    let addresses = format!("site {site} is up: API {}{ports}", member.api_url());
    let _ = tokio::time::timeout(OUTPUT_LIMIT, tokio::task::spawn_blocking(move || say(addresses))).await;
    let serving = async {
        if member.ready().await.is_ok() {
            tracing::info!(site, "ready");
        }
        member.refusal().await
    };
    let outcome = tokio::select! {
        refusal = serving => Err(refusal.into()),
        () = stop => Ok(()),
    };
    tracing::info!(site, "stopping");
    match outcome {
        Ok(()) => member.stop().await,
        Err(_) => drop(tokio::time::timeout(FAILED_STOP_LIMIT, member.stop()).await),
    }
    outcome
}

pub(crate) fn check(file: &Path, json: bool) -> anyhow::Result<()> {
    let config = Config::load(file)?;
    match json {
        true => Ok(say(json!({ "valid": true, "site": config.site() }))?),
        false => Ok(say(format!("The configuration is valid.\n{config}"))?),
    }
}

/// Ends at SIGTERM or Ctrl-C. The signals are caught from this call on.
pub(crate) fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
