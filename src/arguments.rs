//! The command line's grammar.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::{Args, Parser, Subcommand};
use tidegate_client::Client;
use tidegate_event::SiteName;
use tidegate_wire::read_pem;

use crate::{
    apply, backup, bench, certs, cluster, dump, entries, functions, indexes, letters, load, locks, query, queues,
    regions, senders, sites, status, stores, streams, subscriptions, watch,
};

/// Keeps keyed JSON in step between sites, and streams every change.
#[derive(Parser)]
#[command(version, after_help = "New here? Try `tidegate demo`.")]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) connection: Connection,
    /// Print JSON, as is done whenever the output is not a terminal
    #[arg(long, global = true, help_heading = "Client options")]
    pub(crate) json: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Client options")]
pub(crate) struct Connection {
    /// The member to talk to. Of several, with commas between, any that can be reached
    #[arg(long, global = true, env = "TIDEGATE_URL", default_value = "http://127.0.0.1:7070")]
    url: String,
    /// A bearer token to send
    #[arg(long, global = true, env = "TIDEGATE_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// For https: the PEM certificates to trust, in place of the system's
    #[arg(long, global = true, env = "TIDEGATE_CA", value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Have writes refused unless this token still holds its lock
    #[arg(long, global = true, env = "TIDEGATE_FENCE", value_name = "TOKEN", value_delimiter = ',')]
    fence: Vec<u64>,
}

impl Connection {
    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        self.client_of(&self.url)
    }

    pub(crate) fn client_of(&self, url: &str) -> anyhow::Result<Client> {
        let mut client = self.fence.iter().fold(
            Client::of_members(url.split(','))?.with_single_hop(false).with_retry_time(Duration::ZERO),
            |client, token| client.with_fence(*token),
        );
        if let Some(file) = &self.ca {
            client = client
                .with_ca(&read_pem(file).map_err(anyhow::Error::msg)?)
                .with_context(|| file.display().to_string())?;
        }
        Ok(self.token.iter().try_fold(client, |client, token| client.with_token(token))?)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    /// An object to a line
    Json,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Watch two sites replicate, lose their link and agree again
    Demo {
        /// Leave the sites running until Ctrl-C
        #[arg(long)]
        keep: bool,
    },
    /// Run a member in the foreground
    Serve {
        /// Without one: a site on 127.0.0.1:7070 with the region `default`, and its data in ./tidegate-data
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        #[arg(long, env = "TIDEGATE_LOG_FORMAT", default_value = "text")]
        log_format: LogFormat,
    },
    /// Check a configuration file
    Check { file: PathBuf },
    /// Bring a running site into line with a configuration file
    Apply(apply::Options),
    /// Turn a Geode cache.xml, or Hazelcast's XML or YAML, into a configuration
    Import {
        file: PathBuf,
        /// The name of the site, in place of the one that the file suggests
        #[arg(long, value_name = "NAME")]
        site: Option<SiteName>,
    },
    /// Print the JSON Schema of the configuration file, for editors
    Schema,
    /// Write a value
    Put {
        region: String,
        key: String,
        /// The value, or - to read it from standard input
        #[arg(value_name = "JSON", allow_hyphen_values = true)]
        value: String,
        #[command(flatten)]
        ttl: entries::Lifetime,
    },
    /// Print a value, or those of several keys with their tags
    Get {
        region: String,
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
        /// Read the member's own copy, which may be behind
        #[arg(long)]
        local: bool,
    },
    /// Destroy an entry
    Delete { region: String, key: String },
    /// Remove a key's value, and keep the key
    Invalidate { region: String, key: String },
    /// Print an entry's version and times
    Describe { region: String, key: String },
    /// List a region's keys in order
    Keys(entries::Listing),
    /// Make all of the writes in a file, or none
    Transact {
        /// JSON like {"ops":[{"region":…,"key":…,"value":…,"if_match":…}]}, or - for standard input
        file: PathBuf,
    },
    /// Take, renew, release and list locks
    #[command(subcommand)]
    Lock(locks::Command),
    /// Add, list, remove and run functions
    #[command(subcommand)]
    Function(functions::Command),
    /// Write the records of an NDJSON, JSON, CSV or Avro file
    Load(load::Options),
    /// Print every entry of a region
    Dump(dump::Options),
    /// Print a region's events as they happen
    Watch(watch::Options),
    /// Run an OQL query, or explain it
    Query(query::Options),
    /// List, create and drop indexes
    #[command(subcommand)]
    Index(indexes::Command),
    /// List and close the open event streams
    #[command(subcommand)]
    Stream(streams::Command),
    /// Create, change, inspect and remove durable subscriptions
    #[command(subcommand)]
    Subscription(subscriptions::Command),
    /// Show the state of the site, its links and its listeners
    Status(status::Options),
    /// Add, change, pause or drain a link, or compare and mend its site
    #[command(subcommand)]
    Sender(senders::Command),
    /// Add, change, pause or drain a feed of events to a webhook, a file or Kafka
    #[command(subcommand)]
    Listener(queues::Command<queues::Settings<queues::ListenerSettings>>),
    /// Add, change, pause or drain a feed of entries from Kafka
    #[command(subcommand)]
    Source(queues::Command<queues::SourceSettings>),
    /// Print the concurrent writes that have met in a region, and what came of them
    Conflicts { region: String },
    /// List, replay or drop what remote sites, listeners and sources have rejected
    #[command(subcommand)]
    DeadLetters(letters::Command),
    /// List the linked sites, retire one that is gone, and connect a restored site
    #[command(subcommand)]
    Site(sites::Command),
    /// List, create, clear and destroy regions, and change their settings
    #[command(subcommand)]
    Region(regions::Command),
    /// Flush, load from and look at the database behind a region
    #[command(subcommand)]
    Store(stores::Command),
    /// List the members, and move copies between them
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Measure the rate and the delay from writes at one site to their events at another
    Bench(bench::Options),
    /// Copy a running site into a file
    Backup { file: PathBuf },
    /// Make a site of a backup, or only verify one
    Restore(backup::RestoreOptions),
    /// Make a stopped member the whole site, when most of the others are lost for good
    Recover(backup::RecoverOptions),
    /// Look for damage in the data folder of a stopped member
    CheckData { folder: PathBuf },
    /// Make certificates for sites, and an authority that signs them
    Certs(certs::Options),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}
