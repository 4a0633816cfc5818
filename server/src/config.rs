//! A member's configuration, checked as a whole.

mod access;
mod address;
mod bridge;
pub(crate) mod changes;
mod cluster;
pub(crate) mod code;
mod environment;
mod error;
mod file;
mod index;
mod portable;
mod queue;
pub(crate) mod region;
mod resolver;
pub(crate) mod settings;
pub(crate) mod store;
mod summary;

use std::collections::BTreeMap;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use tidegate_client::QueryCacheSettings;
use tidegate_cluster::{Definitions, FunctionDefinition, Profile, Settings};
use tidegate_conflict::Resolve;
use tidegate_connector::Sinks;
use tidegate_event::decode_text;
use tidegate_query::{Lens, Limits};
use tidegate_wire::{CertificateFiles, Transport};
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

pub(crate) use self::access::{ApiPort, digest_of};
pub(crate) use self::address::is_loopback;
use self::bridge::Origin;
pub(crate) use self::cluster::ClusterPort;
use self::code::FunctionTable;
pub use self::error::ConfigError;
use self::error::Fault;
use self::file::{File, QueryTable, Size};
pub(crate) use self::index::IndexChoice;
pub(crate) use self::resolver::ResolverChoice;
use crate::listener::Embedded;
use crate::store::Hosted;
use crate::{Filter, Function, Listener, Loader, Store, Substitute, Writer};

const MIB: u64 = 1 << 20;

/// A configuration that has passed every check that needs no port and no data folder.
///
/// The default is a site `local` on loopback, with the region `default` and its data in `tidegate-data`.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) storage: Settings,
    pub(crate) sinks: Sinks,
    pub(crate) queries: Limits,
    /// For the embedding program's client.
    pub(crate) query_caches: BTreeMap<String, QueryCacheSettings>,
    pub(crate) data_dir: PathBuf,
    pub(crate) api: ApiPort,
    pub(crate) tls: Option<CertificateFiles>,
    pub(crate) receiver: Option<String>,
    pub(crate) cluster: Option<ClusterPort>,
    /// Its URL, and its address unless the file gives one, are filled in once the ports are open.
    pub(crate) profile: Profile,
}

impl Default for Config {
    fn default() -> Self {
        let text = "site = { name = 'local', data-dir = 'tidegate-data' }\nregion.default = {}";
        Self::parse(text, Path::new("")).expect("the built-in configuration is valid")
    }
}

impl Config {
    /// Reads a TOML file, in UTF-8 or UTF-16.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Self::parse(&read(path.as_ref())?, path)
    }

    /// Reads TOML as though it were the file at `path`, which relative paths start at and errors name.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let path = path.as_ref();
        let (config, _) = Self::expanded(text, path)?;
        config.transports().map(|_| config).map_err(|cause| ConfigError::whole(path, cause))
    }

    /// With the table that it was made of.
    fn expanded<'a>(text: &'a str, path: &Path) -> Result<(Self, Spanned<DeTable<'a>>), ConfigError> {
        let parse = || {
            let (mut table, origin) = (DeTable::parse(text)?, Origin::File(path.parent().unwrap_or(Path::new(""))));
            environment::expand(table.get_mut(), &|name| std::env::var(name).ok())?;
            Ok((Self::check(File::deserialize(Deserializer::from(table.clone()))?, origin)?, table))
        };
        parse().map_err(|fault: Fault| fault.locate(path, text.as_bytes()))
    }

    /// Registers a resolver, for regions that have `resolver = { custom = NAME }`. Every member of every linked site
    /// needs the same one under the same name, so give it a new name when its behaviour changes.
    ///
    /// ```
    /// use std::error::Error;
    ///
    /// use tidegate_server::{Config, Conflict, Resolution, Resolve};
    ///
    /// struct Longest;
    ///
    /// impl Resolve for Longest {
    ///     fn resolve(&self, conflict: &Conflict<'_>) -> Result<Resolution, Box<dyn Error + Send + Sync>> {
    ///         let lengths = conflict.candidates.iter().map(|candidate| candidate.value.map(str::len));
    ///         let (_, longest) = lengths.zip(0..).max().ok_or("no candidate")?;
    ///         Ok(Resolution::Candidate(longest))
    ///     }
    /// }
    ///
    /// let text = "site.name = 'london'\nregion.notes.resolver.custom = 'longest'";
    /// let config = Config::parse(text, "london.toml")?.with_resolver("longest", Longest);
    /// # Ok::<_, Box<dyn Error>>(())
    /// ```
    #[must_use]
    pub fn with_resolver(mut self, name: &str, resolver: impl Resolve) -> Self {
        self.storage.resolvers.0.insert(name.into(), Arc::new(resolver));
        self
    }

    /// Registers a [`Listener`], for the tables that have `custom = NAME`. Every member that holds data needs it.
    #[must_use]
    pub fn with_listener(mut self, name: &str, listener: impl Listener) -> Self {
        self.sinks.custom.insert(name.into(), Arc::new(Embedded(listener)));
        self
    }

    /// Registers a [`Filter`], for senders and listeners that have `filter = NAME`. Every member that holds data needs
    /// it. Give it a new name when its behaviour changes, so that consumers are brought into line.
    #[must_use]
    pub fn with_filter(mut self, name: &str, filter: impl Filter) -> Self {
        self.storage.hooks.filters.insert(name.into(), Arc::new(filter));
        self
    }

    /// As [`with_filter`](Self::with_filter), for `substitute = NAME`.
    #[must_use]
    pub fn with_substitute(mut self, name: &str, substitute: impl Substitute) -> Self {
        self.storage.hooks.substitutes.insert(name.into(), Arc::new(substitute));
        self
    }

    /// Registers a [`Writer`], for regions that have `writer = { custom = NAME }`. Every member that holds data needs it.
    #[must_use]
    pub fn with_writer(mut self, name: &str, writer: impl Writer) -> Self {
        self.storage.code.writers.insert(name.into(), Arc::new(writer));
        self
    }

    /// Registers a [`Function`], for the tables that have `custom = NAME`. Every member needs it.
    ///
    /// ```
    /// use std::error::Error;
    ///
    /// use tidegate_server::{Call, Config, Function};
    ///
    /// struct Increment;
    ///
    /// impl Function for Increment {
    ///     fn run(&self, call: &mut Call<'_>) -> Result<(), Box<dyn Error + Send + Sync>> {
    ///         let region = call.region().ok_or("it needs keys")?;
    ///         for key in call.keys() {
    ///             let count = call.get(region, key)?.map_or(Ok(0), |count| count.parse::<u64>())? + 1;
    ///             call.put(region, key, &count.to_string())?;
    ///             call.emit(&count.to_string())?;
    ///         }
    ///         Ok(())
    ///     }
    /// }
    ///
    /// let text = "site.name = 'london'\nfunction.increment.custom = 'increment'";
    /// let config = Config::parse(text, "london.toml")?.with_function("increment", Increment);
    /// # Ok::<_, Box<dyn Error>>(())
    /// ```
    #[must_use]
    pub fn with_function(mut self, name: &str, function: impl Function) -> Self {
        self.storage.code.functions.insert(name.into(), Arc::new(function));
        self
    }

    /// Registers a [`Loader`], for regions that have `store = { custom = NAME, read-only = true }`. Every member that holds
    /// data needs it.
    #[must_use]
    pub fn with_loader(mut self, name: &str, loader: impl Loader) -> Self {
        self.sinks.stores.insert(name.into(), Arc::new(Hosted::read_only(loader)));
        self
    }

    /// Registers a [`Store`], for regions that have `store = { custom = NAME }`. Every member that holds data needs it.
    #[must_use]
    pub fn with_store(mut self, name: &str, store: impl Store) -> Self {
        self.sinks.stores.insert(name.into(), Arc::new(Hosted::new(store)));
        self
    }

    /// The name of the site.
    pub fn site(&self) -> &str {
        self.storage.site.as_str()
    }

    /// For the API, and for links and members. It reads the certificates.
    pub(crate) fn transports(&self) -> Result<[Transport; 2], String> {
        let open = |files: &Option<CertificateFiles>| files.clone().map_or(Ok(Transport::default()), Transport::secure);
        let peers = open(&self.tls)?;
        Ok([open(&self.api.certificate)?, peers])
    }

    fn check(file: File, origin: Origin<'_>) -> Result<Self, Fault> {
        let folder = origin.folder();
        let File {
            site,
            api,
            receiver,
            tls,
            token,
            query,
            cluster,
            partition,
            region,
            sender,
            listener,
            source,
            function,
            query_cache,
        } = file;
        let storage = Settings {
            shards: site
                .shards
                .map(|shards| within(&shards, "shards", 1, 256))
                .transpose()?
                .map(|shards| shards as u16),
            memory: at_least_16_mib(site.memory, "memory")?.unwrap_or(512 * MIB),
            max_backlog: at_least_16_mib(site.max_backlog, "max-backlog")?.unwrap_or(16 << 30),
            site: site.name,
            resolvers: Default::default(),
            hooks: Default::default(),
            code: Default::default(),
            stores: None,
        };
        let Definitions { regions, store_patterns, .. } = region::check_regions(region, origin.readable())?;
        let senders = (sender.into_iter())
            .map(|(name, table)| {
                Ok((name.get_ref().to_string(), queue::check_sender(&name, table, &storage.site, &regions)?))
            })
            .collect::<Result<_, Fault>>()?;
        let listeners = (listener.into_iter())
            .map(|(name, table)| {
                Ok((name.get_ref().to_string(), queue::check_listener(name.span(), table, origin, &regions)?))
            })
            .collect::<Result<_, Fault>>()?;
        let sources = (source.into_iter())
            .map(|(name, table)| Ok((name.to_string(), bridge::check_source(table, origin, &regions)?)))
            .collect::<Result<_, Fault>>()?;
        let function = function.into_iter().enumerate().map(|(place, (name, table))| {
            let check = |table: FunctionTable| {
                if place < FunctionDefinition::MAX {
                    table.check(origin.readable())
                } else {
                    Err("a site can have at most 256 functions".into())
                }
            };
            Ok((name.to_string(), region::located(table, check)?))
        });
        let definitions = Definitions {
            listeners,
            functions: function.collect::<Result<_, Fault>>()?,
            sources,
            senders,
            regions,
            store_patterns,
            partitions: cluster::check_partitions(partition)?,
            tokens: access::check_tokens(token)?,
            feeders: receiver.as_ref().map_or(Ok(None), access::ReceiverTable::feeders)?,
            ..Definitions::default()
        };
        let tls = tls.map(|tls| tls.check(&storage.site, folder));
        let (profile, cluster) = cluster::check(cluster, &storage.site, definitions, tls.is_some())?;
        if cluster.as_ref().is_some_and(|port| port.members.len() > 1) {
            profile.definitions.check_shared_stores().map_err(Fault::whole)?;
        }
        let api = api.check(tls.as_ref(), !profile.definitions.tokens.is_empty(), folder)?;
        let receiver = receiver.map(|table| table.check(tls.is_some())).transpose()?;
        address::check_apart([
            ("api", Some(&api.listen)),
            ("receiver", receiver.as_ref()),
            ("cluster", cluster.as_ref().map(|port| &port.listen)),
        ])?;
        let query_cache = query_cache.into_iter().map(|(name, table)| {
            Ok((
                name,
                region::located(table, |table| table.check().map(|()| table).map_err(|cause| cause.to_string()))?,
            ))
        });
        Ok(Self {
            api,
            receiver,
            query_caches: query_cache.collect::<Result<_, Fault>>()?,
            tls,
            sinks: Sinks::new(folder.into()),
            data_dir: folder.join(site.data_dir.unwrap_or_else(|| "data".into())),
            queries: check_queries(query, storage.memory)?,
            storage,
            cluster,
            profile,
        })
    }

    /// Whether all that it names of resolvers, scripts, filters, listeners and stores is there, and can run.
    pub(crate) fn check_code(&self) -> Result<(), String> {
        let (Self { storage, sinks, .. }, definitions) = (self, &self.profile.definitions);
        for (name, region) in &definitions.regions {
            storage.resolvers.prepare(&region.resolver).map_err(|cause| format!("region {name}: {cause}"))?;
        }
        definitions.check_code(&storage.code)?;
        for (name, sender) in &definitions.senders {
            Lens::new(&sender.queue.lens, &storage.hooks).map_err(|cause| format!("sender {name}: {cause}"))?;
        }
        for (name, listener) in &definitions.listeners {
            let checked = Lens::new(&listener.queue.lens, &storage.hooks).and_then(|_| sinks.check(&listener.sink));
            checked.map_err(|cause| format!("listener {name}: {cause}"))?;
        }
        definitions.stores().try_for_each(|(name, store)| {
            sinks.databases().check(store).map_err(|cause| format!("the store of region {name}: {cause}"))
        })
    }
}

fn read(path: &Path) -> Result<String, ConfigError> {
    let bytes = std::fs::read(path).map_err(|cause| ConfigError::whole(path, cause))?;
    let bytes = decode_text(&bytes).map_err(|cause| ConfigError::whole(path, cause))?;
    str::from_utf8(&bytes).map(str::to_owned).map_err(|cause| {
        Fault::new(cause.valid_up_to()..bytes.len(), "the text is not UTF-8; save it as UTF-8").locate(path, &bytes)
    })
}

fn within(number: &Spanned<i64>, key: &str, least: i64, most: i64) -> Result<i64, Fault> {
    let fits = Some(*number.get_ref()).filter(|number| (least..=most).contains(number));
    fits.ok_or_else(|| Fault::new(number.span(), format!("`{key}` must be from {least} to {most}")))
}

fn at_least_16_mib(size: Option<Spanned<Size>>, key: &str) -> Result<Option<u64>, Fault> {
    match size {
        Some(size) if size.get_ref().0 < 16 * MIB => {
            Err(Fault::new(size.span(), format!("`{key}` must be at least 16MiB")))
        }
        size => Ok(size.map(|size| size.get_ref().0)),
    }
}

fn check_queries(QueryTable { timeout, memory }: QueryTable, site_memory: u64) -> Result<Limits, Fault> {
    let read = |text: Spanned<String>| {
        let timeout = humantime::parse_duration(text.get_ref())
            .ok()
            .filter(|timeout| (Duration::from_millis(1)..=Duration::from_secs(3600)).contains(timeout));
        timeout.ok_or_else(|| Fault::new(text.span(), "`timeout` must be a duration from 1ms to 1h, like \"30s\""))
    };
    let memory = at_least_16_mib(memory, "memory")?.unwrap_or((site_memory / 8).max(16 * MIB));
    Ok(Limits {
        timeout: timeout.map_or(Ok(Duration::from_secs(30)), read)?,
        spent: Duration::ZERO,
        memory: memory as usize,
    })
}

#[cfg(test)]
mod tests;
