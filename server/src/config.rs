//! A member's configuration, checked as a whole.

mod environment;
mod error;
mod file;

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tidegate_cluster::Settings;
use tidegate_event::{RegionName, SiteName, decode_text};
use tidegate_sender::SenderSettings;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};

pub use self::error::ConfigError;
use self::error::Fault;
use self::file::{File, Port, SenderTable, Size};

const DEFAULT_API: &str = "127.0.0.1:7070";
const DEFAULT_RECEIVER: &str = "127.0.0.1:7071";
const MIB: u64 = 1 << 20;

/// A configuration that has passed every check that needs no port and no data folder.
///
/// The default is a site `local` on loopback, with the region `default` and its data in `tidegate-data`.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) storage: Settings,
    pub(crate) data_dir: PathBuf,
    pub(crate) api: String,
    pub(crate) receiver: Option<String>,
    pub(crate) regions: BTreeSet<RegionName>,
    pub(crate) senders: Vec<SenderSettings>,
}

impl Default for Config {
    fn default() -> Self {
        let text = "site = { name = 'local', data-dir = 'tidegate-data' }\nregion.default = {}";
        Self::parse(text, Path::new("")).expect("the built-in configuration is valid")
    }
}

impl Config {
    /// Reads a TOML file, in UTF-8 or UTF-16.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let bytes = std::fs::read(path).map_err(|cause| ConfigError::whole(path, cause))?;
        let bytes = decode_text(&bytes).map_err(|cause| ConfigError::whole(path, cause))?;
        let text = str::from_utf8(&bytes).map_err(|cause| {
            Fault::new(cause.valid_up_to()..bytes.len(), "the text is not UTF-8; save it as UTF-8").locate(path, &bytes)
        })?;
        Self::parse(text, path)
    }

    /// Reads TOML as though it were the file at `path`, which relative paths start at and errors name.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let parse = || {
            let mut table = DeTable::parse(text)?;
            environment::expand(table.get_mut(), &|name| std::env::var(name).ok())?;
            Self::check(File::deserialize(Deserializer::from(table))?, path.parent().unwrap_or(Path::new("")))
        };
        parse().map_err(|fault| fault.locate(path, text.as_bytes()))
    }

    /// The name of the site.
    pub fn site(&self) -> &str {
        self.storage.site.as_str()
    }

    fn check(file: File, folder: &Path) -> Result<Self, Fault> {
        let File { site, api, receiver, region, sender } = file;
        let storage = Settings {
            shards: site
                .shards
                .map(|shards| within(&shards, "shards", 1, 256))
                .transpose()?
                .map(|shards| shards as u16),
            memory: at_least_16_mib(site.memory, "memory")?.unwrap_or(512 * MIB),
            max_backlog: at_least_16_mib(site.max_backlog, "max-backlog")?.unwrap_or(16 << 30),
            site: site.name,
        };
        let regions = region.into_keys().collect();
        let senders = sender.into_iter().map(|(name, table)| check_sender(&name, table, &storage.site, &regions));
        Ok(Self {
            senders: senders.collect::<Result<_, _>>()?,
            api: check_port(api, DEFAULT_API)?,
            receiver: receiver.map(|port| check_port(port, DEFAULT_RECEIVER)).transpose()?,
            data_dir: folder.join(site.data_dir.unwrap_or_else(|| "data".into())),
            storage,
            regions,
        })
    }
}

/// A summary for people, one part to a line.
impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list =
            |regions: &BTreeSet<RegionName>| regions.iter().map(RegionName::as_str).collect::<Vec<_>>().join(", ");
        writeln!(f, "site      {}", self.site())?;
        writeln!(f, "api       {}", self.api)?;
        writeln!(f, "receiver  {}", self.receiver.as_deref().unwrap_or("none"))?;
        write!(f, "regions   {}", if self.regions.is_empty() { "none".into() } else { list(&self.regions) })?;
        self.senders.iter().try_for_each(|SenderSettings { name, site, addresses, regions, .. }| {
            write!(f, "\nsender    {name}: sends {} to site {site} at {}", list(regions), addresses.join(", "))
        })
    }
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

/// The host of a `host:port`.
fn host(address: &Spanned<String>) -> Result<&str, Fault> {
    let host = address.get_ref().rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map(|(host, _)| host);
    let is_name =
        |host: &&str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let bracketed = host.and_then(|host| host.strip_prefix('[')?.strip_suffix(']'));
    bracketed.filter(|host| host.parse::<IpAddr>().is_ok()).or(host.filter(is_name)).ok_or_else(|| {
        let message = format!("{:?} is not an address; write host:port, such as \"127.0.0.1:7071\"", address.get_ref());
        Fault::new(address.span(), message)
    })
}

fn check_port(port: Port, default: &str) -> Result<String, Fault> {
    let Some(listen) = port.listen else { return Ok(default.into()) };
    let host = host(&listen)?;
    if !port.insecure && host != "localhost" && !host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()) {
        let message = "anyone who can reach this address could read and write all data, since nothing authenticates \
            them; listen on loopback, or set `insecure = true` in this table if the network is trusted";
        return Err(Fault::new(listen.span(), message));
    }
    Ok(listen.into_inner())
}

fn check_sender(
    name: &Spanned<SiteName>,
    table: SenderTable,
    here: &SiteName,
    all_regions: &BTreeSet<RegionName>,
) -> Result<SenderSettings, Fault> {
    let site = table.site.as_ref().unwrap_or(name);
    if site.get_ref() == here {
        return Err(Fault::new(site.span(), format!("this is site {here}, and a site cannot send to itself")));
    } else if table.addresses.get_ref().is_empty() {
        return Err(Fault::new(table.addresses.span(), "`addresses` needs at least one receiver of the remote site"));
    }
    let known = |region: Spanned<RegionName>| match all_regions.contains(region.get_ref()) {
        true => Ok(region.into_inner()),
        false => {
            let hint = error::nearest(region.get_ref().as_str(), all_regions.iter().map(RegionName::as_str));
            Err(Fault::new(region.span(), format!("there is no [region.{}]{hint}", region.get_ref())))
        }
    };
    let address = |address: &Spanned<String>| host(address).map(|_| address.get_ref().clone());
    Ok(SenderSettings {
        name: name.get_ref().to_string(),
        site: site.get_ref().clone(),
        addresses: table.addresses.get_ref().iter().map(address).collect::<Result<_, _>>()?,
        regions: table
            .regions
            .map_or_else(|| Ok(all_regions.clone()), |named| named.into_iter().map(known).collect())?,
        batch_size: table.batch_size.map_or(Ok(1000), |size| within(&size, "batch-size", 1, 1_000_000))? as usize,
    })
}

#[cfg(test)]
mod tests;
