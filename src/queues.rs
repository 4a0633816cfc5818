//! `listener` and `source`, and the part of `sender` that is the same.

mod kafka;
mod settings;

use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};
use tidegate_client::{Client, Queue};

pub(crate) use self::kafka::SourceSettings;
use self::settings::QueueSettings;
pub(crate) use self::settings::{ListenerSettings, SenderSettings};
use crate::changes::{self, ChangeFlags};
use crate::output::{Output, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command<Own: clap::Args> {
    /// Add one
    Add {
        name: String,
        #[command(flatten)]
        settings: Box<Own>,
    },
    /// Change the settings that are given
    Set {
        name: String,
        /// Put a setting back to its default; kafka.KEY reaches into that table
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        #[command(flatten)]
        flags: ChangeFlags,
        #[command(flatten)]
        settings: Box<Own>,
    },
    /// Print its settings
    Show { name: String },
    /// Remove it, with its backlog and its dead letters
    Remove { name: String },
    /// Stop delivering; events still queue
    Pause { name: String },
    /// Go on delivering
    Resume { name: String },
    /// Wait until all that has been written so far is delivered, and fail if there are dead letters
    Drain {
        name: String,
        /// Fail after this long
        #[arg(long, default_value = "30s", value_parser = humantime::parse_duration)]
        timeout: Duration,
    },
}

#[derive(clap::Args, Serialize)]
pub(crate) struct Settings<Own: clap::Args> {
    #[command(flatten)]
    #[serde(flatten)]
    own: Own,
    #[command(flatten)]
    #[serde(flatten)]
    queue: QueueSettings,
}

/// The settings that are given, and a null for each that is `unset`.
fn patch(settings: &impl Serialize, unset: &[String]) -> serde_json::Result<Value> {
    fn prune(value: &mut Value) -> bool {
        value.as_object_mut().into_iter().for_each(|keys| keys.retain(|_, value| prune(value)));
        !value.is_null() && value.as_object().is_none_or(|keys| !keys.is_empty())
    }
    let mut patch = serde_json::to_value(settings)?;
    prune(&mut patch);
    for key in unset {
        // A property's name has dots of its own.
        key.splitn(3, '.').try_fold(&mut patch, |table, key| {
            if table.is_null() {
                *table = json!({});
            }
            table.as_object_mut().map(|keys| keys.entry(key).or_insert(Value::Null))
        });
    }
    Ok(patch)
}

pub(crate) async fn run<Own: clap::Args + Serialize>(
    client: &Client,
    output: Output,
    named: fn(String) -> Queue,
    command: Command<Own>,
) -> anyhow::Result<()> {
    let tell = |queue: &Queue, what: &str, json: Value| {
        Ok(output.either(format!("The {} {} {what}.", queue.kind(), queue.name()), &json)?)
    };
    match command {
        Command::Add { name, settings } => {
            show(output, &client.add_queue(&named(name), &patch(&settings, &[])?).await?)
        }
        Command::Set { name, unset, flags, settings } => {
            let queue = named(name);
            let patch = patch(&settings, &unset)?;
            if flags.dry_run {
                Ok(changes::print(output, &client.plan_queue_change(&queue, &patch).await?, flags)?)
            } else if flags.force {
                show(output, &client.force_queue_change(&queue, &patch).await?)
            } else {
                show(output, &client.change_queue(&queue, &patch).await?)
            }
        }
        Command::Show { name } => show(output, &client.queue_settings(&named(name)).await?),
        Command::Remove { name } => {
            let queue = named(name);
            client.remove_queue(&queue).await?;
            tell(&queue, "is removed", json!({ "removed": true }))
        }
        Command::Pause { name } => {
            let queue = named(name);
            client.pause(&queue).await?;
            tell(&queue, "is paused", json!({ "paused": true }))
        }
        Command::Resume { name } => {
            let queue = named(name);
            client.resume(&queue).await?;
            tell(&queue, "goes on", json!({ "paused": false }))
        }
        Command::Drain { name, timeout } => {
            let queue = named(name);
            client.drain(&queue, timeout).await?;
            tell(&queue, "has drained", json!({ "drained": true }))
        }
    }
}

fn show(output: Output, settings: &Value) -> anyhow::Result<()> {
    let rows = settings
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| [key.clone(), value.as_str().map_or_else(|| value.to_string(), String::from)]);
    Ok(if output == Output::Json { say(settings) } else { table(rows) }?)
}
