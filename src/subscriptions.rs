//! `subscription`.

use serde_json::json;
use tidegate_client::{Client, InitialResults, Subscription, SubscriptionStatus};

use crate::interest;
use crate::output::{Output, count, say, table};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the site's durable subscriptions
    List,
    /// Show one, with its pending events counted
    Show { name: String },
    /// Create a subscription, or replace all that one holds
    Create {
        name: String,
        /// It can be left out if --where is a whole SELECT
        region: Option<String>,
        /// Begin with the entries that match
        #[arg(long)]
        initial: bool,
        /// Give the backlog up after this long without a consumer, like 1h
        #[arg(long, value_name = "DURATION")]
        idle_timeout: Option<String>,
        #[command(flatten)]
        interest: interest::Options,
    },
    /// Add a named query to a subscription, or replace one
    AddQuery {
        name: String,
        query: String,
        /// It can be left out if --where is a whole SELECT
        region: Option<String>,
        /// Have the consumer start over, with the entries that match
        #[arg(long)]
        initial: bool,
        #[command(flatten)]
        interest: interest::Options,
    },
    /// Remove a named query from a subscription
    RemoveQuery { name: String, query: String },
    /// Acknowledge the event with this id, and all before it
    Ack {
        name: String,
        #[arg(allow_hyphen_values = true)]
        id: String,
    },
    /// Acknowledge the whole backlog, unseen
    Skip { name: String },
    /// Remove a subscription, with its backlog
    Remove { name: String },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    let status = match command {
        Command::List if output == Output::Json => {
            return Ok(say(json!({ "subscriptions": client.subscriptions().await? }))?);
        }
        Command::List => return Ok(print(client.subscriptions().await?)?),
        Command::Remove { name } => {
            client.unsubscribe(&name).await?;
            return Ok(output.either(format!("The subscription {name} is removed."), &json!({ "removed": name }))?);
        }
        Command::Show { name } => client.subscription(&name).await?,
        Command::Create { name, region, initial, idle_timeout, interest } => {
            let mut subscription = Subscription::default();
            (subscription.interest, subscription.initial, subscription.idle_timeout) =
                (interest.of(region), initial, idle_timeout);
            client.subscribe(&name, &subscription).await?
        }
        Command::AddQuery { name, query, region, initial, interest } => {
            let initial = if initial { InitialResults::Send } else { InitialResults::Skip };
            client.add_query(&name, &query, &interest.of(region), initial).await?
        }
        Command::RemoveQuery { name, query } => client.remove_query(&name, &query).await?,
        Command::Ack { name, id } => {
            client.acknowledge(&name, &id).await?;
            client.subscription(&name).await?
        }
        Command::Skip { name } => {
            client.skip_backlog(&name).await?;
            client.subscription(&name).await?
        }
    };
    Ok(if output == Output::Json { say(json!(status)) } else { print(vec![status]) }?)
}

pub(crate) fn print(subscriptions: Vec<SubscriptionStatus>) -> std::io::Result<()> {
    let row = |SubscriptionStatus { name, state, pending, lag_seconds, settings, .. }| {
        let own = settings.interest.region.is_some().then(|| interest::describe(&settings.interest));
        let named = settings.queries.iter().map(|(name, query)| format!("{name}: {}", interest::describe(query)));
        [
            name,
            state,
            pending.map_or("unknown".into(), count),
            format!("{lag_seconds:.1} s"),
            own.into_iter().chain(named).collect::<Vec<_>>().join("; "),
        ]
    };
    table(
        [["SUBSCRIPTION", "STATE", "PENDING", "LAG", "QUERIES"].map(String::from)]
            .into_iter()
            .chain(subscriptions.into_iter().map(row)),
    )
}
