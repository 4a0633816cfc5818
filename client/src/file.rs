//! A client's settings in a TOML file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tidegate_event::decode_text;

use crate::settings::some_duration;
use crate::{Client, Error, NearCacheSettings, QueryCacheSettings};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct File {
    members: Vec<String>,
    ca: Option<PathBuf>,
    single_hop: Option<bool>,
    batching: Option<bool>,
    #[serde(default, deserialize_with = "some_duration")]
    retry_time: Option<Duration>,
    #[serde(default, deserialize_with = "some_duration")]
    timeout: Option<Duration>,
    #[serde(default)]
    near_cache: BTreeMap<String, NearCacheSettings>,
    #[serde(default)]
    query_cache: BTreeMap<String, QueryCacheSettings>,
}

impl Client {
    /// The client that a TOML file describes. A token is not part of it; add that with [`with_token`](Self::with_token).
    ///
    /// ```toml
    /// members = ["https://a:7070", "https://b:7070"]
    /// ca = "ca.pem"
    /// single-hop = true    # also: batching, retry-time, timeout
    ///
    /// [near-cache."*"]     # the keys of NearCacheSettings
    /// ttl = "10m"
    ///
    /// [query-cache.large]  # the keys of QueryCacheSettings
    /// region = "orders"
    /// where = "total > 100"
    /// ```
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let at = |place: String| move |cause: Error| Error::Setup(format!("{}: {place}{cause}", path.display()));
        let text = read(path)?;
        let file: File = toml::from_str(&text).map_err(|cause| {
            let line = cause.span().map(|span| format!("line {}: ", 1 + text[..span.start].matches('\n').count()));
            at(line.unwrap_or_default())(Error::Setup(cause.message().into()))
        })?;
        let mut client = Self::of_members(&file.members).map_err(at("`members`: ".into()))?;
        client = client.with_single_hop(file.single_hop != Some(false)).with_batching(file.batching != Some(false));
        client = file
            .timeout
            .into_iter()
            .fold(file.retry_time.into_iter().fold(client, Self::with_retry_time), Self::with_timeout);
        if let Some(ca) = file.ca {
            client = client.with_ca(&read(&path.with_file_name("").join(ca))?).map_err(at("`ca`: ".into()))?;
        }
        for (region, settings) in file.near_cache {
            client = client.with_near_cache(&region, settings).map_err(at(format!("near cache {region:?}: ")))?;
        }
        for (name, settings) in file.query_cache {
            settings.check().map_err(at(format!("query cache {name:?}: ")))?;
            client = client.with_query_cache(&name, settings);
        }
        Ok(client)
    }
}

fn read(path: &Path) -> Result<String, Error> {
    let fault = |cause: &dyn std::fmt::Display| Error::Setup(format!("{}: {cause}", path.display()));
    let bytes = std::fs::read(path).map_err(|cause| fault(&cause))?;
    String::from_utf8(decode_text(&bytes).map_err(|cause| fault(&cause))?.into())
        .map_err(|_| fault(&"the text is not UTF-8"))
}
