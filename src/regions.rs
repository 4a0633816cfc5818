//! `region`: listing, creating, clearing and destroying regions, and changing their settings.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde_json::{Map, Value, json};
use tidegate_client::{Client, Region, RegionType, Resolver};

use crate::changes::{self, ChangeFlags};
use crate::input;
use crate::output::{Output, count, fields, say, table};

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Spread over the shards
    Partition,
    /// Whole on every member that holds data
    Replicate,
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the site's regions
    List,
    /// Create a region at this site
    Create {
        name: String,
        #[arg(long = "type", default_value = "partition")]
        kind: Kind,
    },
    /// Print a region's size and settings
    Show { name: String },
    /// Change a region's expiry, eviction, scope, writer or store, at this site
    Set {
        name: String,
        /// As in a file, like ttl=1h, eviction.max-entries=1000, store.write-delay=5s or writer.script=check.rhai. KEY= puts one back
        #[arg(required = true, value_name = "KEY=VALUE")]
        settings: Vec<String>,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Give a region another resolver, at this site
    Resolver {
        name: String,
        #[command(subcommand)]
        resolver: Choice,
    },
    /// Remove all of a region's entries, at this site and at those it feeds
    Clear {
        name: String,
        /// Clear it even if it holds entries
        #[arg(long)]
        force: bool,
        /// Also delete every row of this site's store
        #[arg(long, requires = "force")]
        rows: bool,
    },
    /// Destroy a region and all its entries, at this site
    Destroy {
        name: String,
        /// Destroy it even if it holds entries
        #[arg(long)]
        force: bool,
    },
}

#[derive(clap::Subcommand)]
pub(crate) enum Choice {
    /// The latest write wins
    LastWriteWins,
    /// Each field goes to the write that changed it last
    MergeFields,
    /// The write of the first of these sites wins
    SitePriority {
        #[arg(required = true, value_delimiter = ',')]
        sites: Vec<String>,
    },
    /// The value in which this field is greatest wins
    Highest { field: String },
    /// A Rhai script decides
    Script { file: PathBuf },
    /// A resolver that the embedding program has registered decides
    Custom { name: String },
}

pub(crate) async fn run(client: &Client, output: Output, command: Command) -> anyhow::Result<()> {
    match command {
        Command::List if output == Output::Json => say(json!({ "regions": client.regions().await? }))?,
        Command::List => {
            let heading = ["REGION", "TYPE", "RESOLVER", "ENTRIES", "TOMBSTONES", "CONFLICTS", ""].map(String::from);
            table([heading].into_iter().chain(client.regions().await?.into_iter().map(row)))?;
        }
        Command::Create { name, kind } => {
            let kind = if matches!(kind, Kind::Replicate) { RegionType::Replicate } else { RegionType::Partition };
            client.create_region(&name, kind).await?;
            output.either(format!("The site has the region {name}."), &json!({ "created": name }))?;
        }
        Command::Show { name } => show(client, output, &name).await?,
        Command::Set { name, settings, flags } => {
            let eviction = client.region(&name).await?.settings.remove("eviction");
            let settings = parse_settings(&settings, eviction)?;
            if flags.dry_run {
                return Ok(changes::print(output, &client.plan_region_change(&name, &settings).await?, flags)?);
            } else if flags.force {
                client.force_region_change(&name, &settings).await?;
            } else {
                client.set_region(&name, &settings).await?;
            }
            show(client, output, &name).await?;
        }
        Command::Resolver { name, resolver } => {
            let resolver = resolver.read()?;
            find(client, &name).await?;
            client.set_resolver(&name, &resolver).await?;
            let resolver = find(client, &name).await?.resolver;
            let text = format!("The region {name} has the resolver {resolver}. Give it the same at the other sites.");
            output.either(text, &json!({ "region": name, "resolver": resolver }))?;
        }
        Command::Clear { name, force, rows } => {
            ensure!(
                force || is_empty(client, &name).await?,
                "region {name} holds entries; add --force to remove them, at other sites too"
            );
            ensure!(
                force || !sheds(&find(client, &name).await?),
                "other sites may hold entries of region {name} that this one has given up; add --force to remove them there"
            );
            if rows {
                client.clear_with_rows(&name).await?
            } else {
                client.clear(&name).await?
            }
            output.either(format!("The region {name} is cleared."), &json!({ "cleared": name }))?;
        }
        Command::Destroy { name, force } => {
            ensure!(
                force || is_empty(client, &name).await?,
                "region {name} holds entries; add --force to destroy them with it"
            );
            client.destroy_region(&name).await?;
            output.either(format!("The region {name} is destroyed."), &json!({ "destroyed": name }))?;
        }
    }
    Ok(())
}

async fn show(client: &Client, output: Output, name: &str) -> anyhow::Result<()> {
    let region = client.region(name).await?;
    let mut shown = json!(region);
    if let Some(shown) = shown.as_object_mut().filter(|_| output == Output::Tables) {
        shown.remove("settings");
        shown.extend(region.settings);
    }
    Ok(fields(output, &shown)?)
}

/// A key of `eviction` or `store` leaves its others as they are.
fn parse_settings(settings: &[String], mut eviction: Option<Value>) -> anyhow::Result<Map<String, Value>> {
    let mut changes = Map::new();
    for setting in settings {
        let (key, text) = setting.split_once('=').with_context(|| format!("{setting:?} is not KEY=VALUE"))?;
        let is_text = !["entries", "size", "read-only", "coalesce", "remote-writes", "columns", "generated"]
            .iter()
            .any(|end| key.ends_with(end));
        let value = match text {
            "" => Value::Null,
            _ => text.parse::<toml::Value>().ok().filter(|_| !is_text).map_or(text.into(), |value| json!(value)),
        };
        let (key, value) = match key.split_once('.') {
            Some(("writer", _)) if value.is_null() => ("writer", value),
            _ if matches!(key, "writer" | "writer.script") && !value.is_null() => {
                ("writer", json!({ "rhai": input::text(text.as_ref())? }))
            }
            Some(("eviction", inner)) => {
                let mut table: Map<_, _> =
                    eviction.and_then(|table| serde_json::from_value(table).ok()).unwrap_or_default();
                table.insert(inner.into(), value);
                table.retain(|_, value| !value.is_null());
                eviction = Some(table.into());
                ("eviction", json!(eviction))
            }
            Some((key, inner)) => {
                let mut table = changes.remove(key).filter(Value::is_object).unwrap_or_default();
                table[inner] = value;
                (key, table)
            }
            None => (key, value),
        };
        changes.insert(key.into(), value);
    }
    Ok(changes)
}

impl Choice {
    fn read(self) -> anyhow::Result<Resolver> {
        Ok(match self {
            Self::LastWriteWins => Resolver::LastWriteWins,
            Self::MergeFields => Resolver::MergeFields,
            Self::SitePriority { sites } => Resolver::SitePriority(sites),
            Self::Highest { field } => Resolver::Highest(field),
            Self::Custom { name } => Resolver::Custom(name),
            Self::Script { file } => Resolver::Rhai(input::text(&file)?),
        })
    }
}

async fn find(client: &Client, name: &str) -> anyhow::Result<Region> {
    let found = client.regions().await?.into_iter().find(|region| region.name == name);
    found.with_context(|| format!("the site has no region {name:?}"))
}

async fn is_empty(client: &Client, name: &str) -> anyhow::Result<bool> {
    let Region { entries, invalid, .. } = find(client, name).await?;
    Ok(entries.zip(invalid).context("some shard cannot be reached")? == (0, 0))
}

fn sheds(Region { settings, .. }: &Region) -> bool {
    ["idle-timeout", "region-ttl", "region-idle-timeout", "keep-entries", "store"]
        .iter()
        .any(|key| settings.contains_key(*key))
        || settings.get("eviction").is_some_and(|eviction| eviction["action"] == "destroy")
}

fn row(region: Region) -> [String; 7] {
    let [entries, tombstones, conflicts] =
        [region.entries, region.tombstones, region.conflicts].map(|number| number.map_or("unknown".into(), count));
    let awaited = Some(region.tombstones_await.join(", ")).filter(|sites| !sites.is_empty());
    let note = awaited.map(|sites| format!("the tombstones await {sites}")).unwrap_or_default();
    [region.name, format!("{:?}", region.kind).to_lowercase(), region.resolver, entries, tombstones, conflicts, note]
}
