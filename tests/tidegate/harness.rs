//! Processes, links between them, and waiting.

mod database;
mod link;
mod member;
mod running;
mod site;
mod stream;
mod webhook;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use database::Database;
pub(crate) use link::Link;
pub(crate) use member::{Answer, Member, agent, linked, linked_pair, outcome, tidegate};
pub(crate) use running::Running;
use serde_json::Value;
pub(crate) use site::Site;
pub(crate) use stream::{Stream, fold, fold_loosely, ops};
pub(crate) use webhook::Webhook;

pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

#[track_caller]
pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Waits until the sites have delivered everything and hold the same, and gives that.
#[track_caller]
pub(crate) fn agreed(sites: &[&Member]) -> BTreeMap<String, Value> {
    wait_for("the sites agree", || {
        sites.iter().for_each(|site| site.drain());
        sites.array_windows().all(|[one, next]| one.dump() == next.dump())
    });
    sites[0].dump()
}

/// A bulk body that gives each key a value of about `size` bytes.
pub(crate) fn bulk(keys: std::ops::Range<usize>, size: usize) -> String {
    keys.map(|n| format!("{{\"key\":\"k{n}\",\"value\":\"{n}{}\"}}\n", "x".repeat(size))).collect()
}

/// As [`bulk`], with values that share nothing with those of the round before, so that the log holds both.
pub(crate) fn churn(keys: std::ops::Range<usize>, size: usize, round: usize) -> String {
    bulk(keys, size).replace('x', ["y", "z"][round % 2])
}

/// Flips a bit wherever the file holds `text`, and touches nothing else of it.
pub(crate) fn damage(path: &Path, text: &str) {
    let (bytes, file) = (fs::read(path).unwrap(), fs::File::options().write(true).open(path).unwrap());
    let places: Vec<_> = memchr::memmem::find_iter(&bytes, text).collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| file.write_all_at(&[bytes[at] ^ 2], at as u64).unwrap());
}

/// For a server on loopback, with its certificate.
pub(crate) fn self_signed() -> (Arc<rustls::ServerConfig>, String) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = made.signing_key.serialize_der().try_into().unwrap();
    #[expect(deprecated, reason = "it is the provider that the product has")]
    let config = rustls::ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key);
    (config.unwrap().into(), made.cert.pem())
}

pub(crate) fn chromium() -> PathBuf {
    let path = std::env::var_os("PATH").unwrap();
    let mut files = std::env::split_paths(&path).map(|folder| folder.join("chromium"));
    files.find(|file| file.exists()).expect("chromium is on the path")
}
