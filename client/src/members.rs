//! Which member a call goes to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hyper::Uri;
use parking_lot::Mutex;
use serde::Deserialize;
use tidegate_event::{Bucket, key_tag};

use crate::Error;

/// How long a member that has failed is asked only after all others.
const DISGRACE: Duration = Duration::from_secs(5);
/// How old the map gets before it is fetched again, and how old after a failure.
const MAP_LIFE: Duration = Duration::from_secs(3);
const DOUBTED_MAP_LIFE: Duration = Duration::from_millis(200);

/// Where the site's keys are.
#[derive(Debug, Default, Deserialize)]
pub(crate) struct Map {
    buckets: Vec<String>,
    tags: BTreeMap<String, String>,
    replicated: String,
    replicated_regions: BTreeSet<String>,
    shards: BTreeMap<String, Shard>,
    members: BTreeMap<String, Arc<str>>,
}

#[derive(Debug, Deserialize)]
struct Shard {
    leader: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Members {
    given: Vec<Arc<str>>,
    known: Mutex<Known>,
}

#[derive(Debug, Default)]
struct Known {
    map: Map,
    asked: Option<Instant>,
    failed: BTreeMap<Arc<str>, Instant>,
}

impl Map {
    fn owner(&self, region: &str, key: &str) -> Option<&Arc<str>> {
        let shard = match key_tag(key).and_then(|tag| self.tags.get(tag)) {
            _ if self.replicated_regions.contains(region) => &self.replicated,
            Some(pinned) => pinned,
            None => self.buckets.get(usize::from(Bucket::of(key).number()))?,
        };
        self.members.get(self.shards.get(shard)?.leader.as_ref()?)
    }
}

impl Members {
    pub(crate) fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, Error> {
        let check = |url: &str| match url
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.query().is_none())
            .as_ref()
            .and_then(Uri::scheme_str)
        {
            _ if url.contains('@') => {
                Err(Error::Setup("the URL cannot hold a user name or a password; give a token".into()))
            }
            Some("http" | "https") => Ok(url.trim_end_matches('/').into()),
            _ => Err(Error::Setup(format!("{url:?} is not a URL like http://127.0.0.1:7070"))),
        };
        let mut given = urls.into_iter().map(|url| check(url.as_ref())).collect::<Result<Vec<_>, _>>()?;
        if given.is_empty() {
            return Err(Error::Setup("no URL is given".into()));
        }
        // So that many clients with one list do not all choose its first.
        fastrand::shuffle(&mut given);
        Ok(Self { given, known: Mutex::default() })
    }

    pub(crate) fn is_secure(&self) -> bool {
        self.given.iter().any(|url| is_secure(url))
    }

    /// The best to ask of those that have not been `tried`: the key's owner, and then any that has not failed lately.
    pub(crate) fn choose(&self, uses_map: bool, key: Option<(&str, &str)>, tried: &[Arc<str>]) -> Option<Arc<str>> {
        let known = self.known.lock();
        let map = Some(&known.map).filter(|map| uses_map && map.members.len() > 1);
        let owner = map.zip(key).and_then(|(map, (region, key))| map.owner(region, key));
        let all = owner.into_iter().chain(&self.given).chain(map.into_iter().flat_map(|map| map.members.values()));
        let failed = |url: &&Arc<str>| known.failed.get(*url).copied().filter(|at| at.elapsed() < DISGRACE);
        all.filter(|url| !tried.contains(url)).min_by_key(failed).cloned()
    }

    pub(crate) fn note_failure(&self, url: &Arc<str>) {
        let mut known = self.known.lock();
        known.failed.retain(|_, at| at.elapsed() < DISGRACE);
        known.failed.insert(url.clone(), Instant::now());
    }

    /// Whether the caller is to fetch the map.
    pub(crate) fn wants_map(&self) -> bool {
        let mut known = self.known.lock();
        let life =
            |asked| if known.failed.values().any(|failed| *failed > asked) { DOUBTED_MAP_LIFE } else { MAP_LIFE };
        let is_due = known.asked.is_none_or(|asked| asked.elapsed() >= life(asked));
        known.asked = is_due.then(Instant::now).or(known.asked);
        is_due
    }

    /// A token must go neither to this machine in place of another, nor in the clear.
    pub(crate) fn learn(&self, mut map: Map) {
        let is_near = self.given.iter().all(|url| is_loopback(url));
        map.members.retain(|_, url| (is_near || !is_loopback(url)) && (is_secure(url) || !self.is_secure()));
        self.known.lock().map = map;
    }
}

fn is_secure(url: &str) -> bool {
    url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:"))
}

fn is_loopback(url: &str) -> bool {
    let uri = url.parse::<Uri>().unwrap_or_default();
    let host = uri.host().unwrap_or("localhost").trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback() || ip.is_unspecified())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_key_goes_to_its_owner_unless_that_has_failed_or_would_put_the_token_at_risk() {
        let members = Members::new(["https://given"]).unwrap();
        let urls = json!({ "a": "https://a", "b": "https://b", "c": "http://c", "d": "https://127.0.0.1:1" });
        let shards = json!({ "0": { "leader": "a" }, "1": { "leader": "c" }, "2": { "leader": "d" }, "catalog": { "leader": "b" } });
        let map = json!({
            "buckets": vec!["0"; 1024], "tags": { "c": "1", "d": "2" }, "replicated": "catalog", "replicated_regions": ["all"],
            "shards": shards, "members": urls,
        });
        members.learn(serde_json::from_value(map).unwrap());
        let choose = |region, key| members.choose(true, Some((region, key)), &[]).unwrap()[8..].to_owned();
        assert_eq!(
            [choose("r", "k"), choose("all", "k"), choose("r", "{c}"), choose("r", "{d}")],
            ["a", "b", "given", "given"]
        );
        ["https://a", "https://given"].iter().for_each(|url| members.note_failure(&Arc::from(*url)));
        assert_eq!((choose("r", "k"), members.choose(false, None, &["https://given".into()])), ("b".into(), None));
    }
}
