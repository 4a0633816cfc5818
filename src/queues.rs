//! `listener`, and the part of `sender` that is the same.

mod settings;

use std::time::Duration;

use serde::Serialize;
use serde_json::{Map, Value, json};
use tidegate_client::{Client, Queue};

use self::settings::QueueSettings;
pub(crate) use self::settings::{ListenerSettings, SenderSettings};
use crate::output::{Output, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command<Own: clap::Args> {
    /// Add one
    Add {
        name: String,
        #[command(flatten)]
        settings: Box<Settings<Own>>,
    },
    /// Change the settings that are given
    Set {
        name: String,
        /// Put a setting back to its default
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        #[command(flatten)]
        settings: Box<Settings<Own>>,
    },
    /// Print its settings
    Show { name: String },
    /// Remove it, with its backlog and its dead letters
    Remove { name: String },
    /// Stop delivering; events still queue
    Pause { name: String },
    /// Go on delivering
    Resume { name: String },
    /// Wait until all that has been written so far is delivered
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

impl<Own: clap::Args + Serialize> Settings<Own> {
    /// Those that are given, and a null for each that is `unset`.
    fn json(&self, unset: Vec<String>) -> serde_json::Result<Map<String, Value>> {
        let mut keys: Map<_, _> = serde_json::from_value(serde_json::to_value(self)?)?;
        keys.retain(|_, value| !value.is_null());
        Ok(unset.into_iter().map(|key| (key, Value::Null)).chain(keys).collect())
    }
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
            show(output, &client.add_queue(&named(name), &settings.json(Vec::new())?).await?)
        }
        Command::Set { name, unset, settings } => {
            show(output, &client.change_queue(&named(name), &settings.json(unset)?).await?)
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
