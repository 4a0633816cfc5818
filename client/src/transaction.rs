//! Writes that are made together.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use crate::Error;
use crate::client::spell;

/// Writes and conditions, for [`Client::commit`](crate::Client::commit). Its keys must share a `{tag}`, or all be in
/// replicated regions.
///
/// ```no_run
/// # async fn example(client: tidegate_client::Client) -> Result<(), tidegate_client::Error> {
/// use futures_util::TryStreamExt;
/// use tidegate_client::Transaction;
///
/// let accounts: Vec<_> = client.get_many::<i64>("accounts", &["{bank}a", "{bank}b"]).await?.try_collect().await?;
/// let mut transfer = Transaction::new();
/// for (account, change) in accounts.iter().zip([-10, 10]) {
///     transfer.require("accounts", &account.key, Some(&account.etag));
///     transfer.put("accounts", &account.key, &(account.value + change))?;
/// }
/// client.commit(&transfer).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Transaction {
    ops: Vec<Box<RawValue>>,
}

#[derive(Default, Serialize)]
struct Step<'a> {
    region: &'a str,
    key: &'a str,
    op: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
    ttl: Option<String>,
    if_match: Option<&'a str>,
    if_none_match: Option<&'a str>,
}

impl Transaction {
    /// An empty one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires that the key has the version of this tag or, with none, that it has no value.
    pub fn require(&mut self, region: &str, key: &str, etag: Option<&str>) -> &mut Self {
        self.add(&Step {
            region,
            key,
            op: "check",
            if_match: etag,
            if_none_match: etag.is_none().then_some("*"),
            ..Step::default()
        })
    }

    /// Writes a value.
    pub fn put<T: Serialize + ?Sized>(&mut self, region: &str, key: &str, value: &T) -> Result<&mut Self, Error> {
        Ok(self.add(&Step { region, key, op: "put", value: Some(to_raw_value(value)?), ..Step::default() }))
    }

    /// Writes a value with a time to live of its own.
    pub fn put_for<T: Serialize + ?Sized>(
        &mut self,
        region: &str,
        key: &str,
        value: &T,
        ttl: Duration,
    ) -> Result<&mut Self, Error> {
        let (value, ttl) = (Some(to_raw_value(value)?), Some(spell(ttl)));
        Ok(self.add(&Step { region, key, op: "put", value, ttl, ..Step::default() }))
    }

    /// Applies a JSON Merge Patch.
    pub fn patch<T: Serialize + ?Sized>(&mut self, region: &str, key: &str, patch: &T) -> Result<&mut Self, Error> {
        Ok(self.add(&Step { region, key, op: "patch", value: Some(to_raw_value(patch)?), ..Step::default() }))
    }

    /// Destroys an entry.
    pub fn delete(&mut self, region: &str, key: &str) -> &mut Self {
        self.add(&Step { region, key, op: "destroy", ..Step::default() })
    }

    /// Removes a key's value, and keeps the key.
    pub fn invalidate(&mut self, region: &str, key: &str) -> &mut Self {
        self.add(&Step { region, key, op: "invalidate", ..Step::default() })
    }

    /// The region and the key of each op.
    pub(crate) fn keys(&self) -> Vec<(String, String)> {
        #[derive(Deserialize)]
        struct Place {
            region: String,
            key: String,
        }
        self.ops
            .iter()
            .filter_map(|op| serde_json::from_str(op.get()).ok())
            .map(|Place { region, key }| (region, key))
            .collect()
    }

    fn add(&mut self, step: &Step<'_>) -> &mut Self {
        self.ops.push(to_raw_value(step).expect("it holds only text and JSON"));
        self
    }
}
