//! Reading many keys, listing them, and their versions.

use hyper::Method;
use percent_encoding::utf8_percent_encode;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::transport::Call;
use super::{Client, RESERVED, json_body, key_path, region_path};
use crate::{Error, KeyPage, Lines, Version, Versioned};

impl Client {
    /// Those of up to 10,000 keys that have a value, in the order given. Each is read on its own.
    pub async fn get_many<T: DeserializeOwned + Send + 'static>(
        &self,
        region: &str,
        keys: &[&str],
    ) -> Result<Lines<Versioned<T>>, Error> {
        let path = region_path(region, "/get");
        self.make(Call::new(Method::POST, &path, json_body(&json!({ "keys": keys }))?).repeatable())
            .await
            .map(Lines::new)
    }

    /// Up to `limit` keys that begin with `prefix`, after the [`next`](KeyPage::next) of the page before.
    pub async fn keys(&self, region: &str, prefix: &str, after: Option<&str>, limit: usize) -> Result<KeyPage, Error> {
        let [prefix, after] = [prefix, after.unwrap_or_default()].map(|text| utf8_percent_encode(text, RESERVED));
        let path = region_path(region, &format!("/keys?prefix={prefix}&after={after}&limit={limit}"));
        self.decode(self.call(Method::GET, &path, None).await?).await
    }

    /// An entry's version and times. This does not count as a use of it.
    pub async fn version(&self, region: &str, key: &str) -> Result<Option<Version>, Error> {
        self.value(region, key, &key_path(region, "versions", key)?).await
    }
}
