//! Taking and releasing locks.

use std::time::Duration;

use hyper::Method;
use serde_json::{Value, json};

use super::transport::Call;
use super::{Client, json_body, spell};
use crate::{Error, Lease, Lock};

impl Client {
    /// Takes a lock for the time of `lease`. If another still holds it after `wait`, the status is 409.
    pub async fn lock(&self, lock: Lock<'_>, lease: Duration, wait: Duration) -> Result<Lease, Error> {
        let mut claim = match lock {
            Lock::Named(name) => json!({ "name": name }),
            Lock::Region(region) => json!({ "region": region }),
            Lock::Key(region, key) => json!({ "region": region, "key": key }),
        };
        (claim["lease"], claim["wait"]) = (spell(lease).into(), spell(wait).into());
        self.decode(self.waiting(wait).call(Method::POST, "/v1/locks", json_body(&claim)?).await?).await
    }

    /// Has a lease end this long from now. If it has ended, the status is 404.
    pub async fn renew(&self, token: u64, lease: Duration) -> Result<Lease, Error> {
        self.send_renewal(token, json!({ "lease": spell(lease) })).await
    }

    /// Has a lease last at least two more minutes, and never shortens it. If it has ended, the status is 404.
    pub async fn extend_lease(&self, token: u64) -> Result<Lease, Error> {
        self.send_renewal(token, json!({})).await
    }

    async fn send_renewal(&self, token: u64, renewal: Value) -> Result<Lease, Error> {
        let body = json_body(&renewal)?;
        self.decode(self.make(Call::new(Method::POST, &format!("/v1/locks/{token}/renew"), body).repeatable()).await?)
            .await
    }

    /// Releases a lock. If its lease has ended, the status is 404.
    pub async fn unlock(&self, token: u64) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/v1/locks/{token}"), None).await.map(drop)
    }

    /// The locks that are held, the oldest first.
    pub async fn locks(&self) -> Result<Vec<Lease>, Error> {
        self.field(Method::GET, "/v1/locks", None, "locks").await
    }
}
