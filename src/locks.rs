//! `lock`.

use std::time::Duration;

use serde_json::json;
use tidegate_client::{Client, Lease, Lock};

use crate::output::{Output, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Take a named lock, or that of a region or a key, and print its token
    Take {
        #[arg(required_unless_present_any = ["region", "key"], conflicts_with_all = ["region", "key"])]
        name: Option<String>,
        #[arg(long)]
        region: Option<String>,
        #[arg(long, requires = "region")]
        key: Option<String>,
        /// How long it is held, unless it is renewed or released
        #[arg(long, default_value = "2m", value_parser = humantime::parse_duration)]
        lease: Duration,
        /// How long to wait for another holder
        #[arg(long, default_value = "0s", value_parser = humantime::parse_duration)]
        wait: Duration,
    },
    /// Have a lease end later
    Renew {
        #[arg(id = "lease-token", value_name = "TOKEN")]
        token: u64,
        /// From now. Without it, the lease lasts at least 2m more and is never shortened
        #[arg(long, value_parser = humantime::parse_duration)]
        lease: Option<Duration>,
    },
    /// Release a lock
    Release {
        #[arg(id = "lease-token", value_name = "TOKEN")]
        token: u64,
    },
    /// List the locks that are held
    List,
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    let held = |lease: Lease| {
        output.either(format!("Held until {}, with the token {}.", lease.expires, lease.token), &json!(lease))
    };
    match command {
        Command::Take { name, region, key, lease, wait } => {
            let lock = match (&region, &key) {
                (Some(region), Some(key)) => Lock::Key(region, key),
                (Some(region), None) => Lock::Region(region),
                (None, _) => Lock::Named(name.as_deref().unwrap_or_default()),
            };
            held(client.lock(lock, lease, wait).await?)?;
        }
        Command::Renew { token, lease: Some(lease) } => held(client.renew(token, lease).await?)?,
        Command::Renew { token, lease: None } => held(client.extend_lease(token).await?)?,
        Command::Release { token } => {
            client.unlock(token).await?;
            output.either("Released.", &json!({ "released": token }))?;
        }
        Command::List if output == Output::Json => say(json!({ "locks": client.locks().await? }))?,
        Command::List => {
            let rows =
                client.locks().await?.into_iter().map(|Lease { token, name, region, key, expires, holder, .. }| {
                    [Some(token.to_string()), name, region, key, Some(expires), holder].map(Option::unwrap_or_default)
                });
            table([["TOKEN", "NAME", "REGION", "KEY", "EXPIRES", "HOLDER"].map(String::from)].into_iter().chain(rows))?;
        }
    }
    Ok(())
}
