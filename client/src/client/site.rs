//! The calls that concern the site, its members and its regions.

use hyper::Method;
use percent_encoding::utf8_percent_encode;
use serde::Serialize;
use serde_json::json;

use super::{RESERVED, json_body, region_path};
use crate::{
    Client, ConfigChange, Error, Lines, MemberStatus, Move, Placement, Region, RegionType, StateChange, Status,
};

impl Client {
    /// The state of the site.
    pub async fn status(&self) -> Result<Status, Error> {
        self.decode(self.call(Method::GET, "/v1/status", None).await?).await
    }

    /// The changes of state at the site, from now on.
    pub async fn state_changes(&self) -> Result<Lines<StateChange>, Error> {
        self.lines("/v1/status/events").await
    }

    /// The site's members. Unlike [`status`](Self::status), this asks no other member.
    pub async fn members(&self) -> Result<Vec<MemberStatus>, Error> {
        self.field(Method::GET, "/v1/cluster/members", None, "members").await
    }

    /// The site's regions.
    pub async fn regions(&self) -> Result<Vec<Region>, Error> {
        self.field(Method::GET, "/v1/regions", None, "regions").await
    }

    /// One region, with its size and its settings.
    pub async fn region(&self, region: &str) -> Result<Region, Error> {
        self.decode(self.call(Method::GET, &region_path(region, ""), None).await?).await
    }

    /// Changes those of a region's settings that are given, as an object with the keys of its table in a file. `null`
    /// puts one back to its default. A region that does not exist is created. A change that can lose data, such as
    /// eviction for a region that holds entries, is refused.
    pub async fn set_region<T: Serialize + ?Sized>(&self, region: &str, settings: &T) -> Result<(), Error> {
        self.call(Method::PUT, &region_path(region, ""), json_body(settings)?).await.map(drop)
    }

    /// As [`set_region`](Self::set_region), also for a change that it refuses.
    pub async fn force_region_change<T: Serialize + ?Sized>(&self, region: &str, settings: &T) -> Result<(), Error> {
        self.call(Method::PUT, &region_path(region, "?force=true"), json_body(settings)?).await.map(drop)
    }

    /// What [`set_region`](Self::set_region) would do. It is empty if the settings are as given.
    pub async fn plan_region_change<T: Serialize + ?Sized>(
        &self,
        region: &str,
        settings: &T,
    ) -> Result<Vec<ConfigChange>, Error> {
        self.field(Method::PUT, &region_path(region, "?dry-run=true"), json_body(settings)?, "changes").await
    }

    /// Ends the isolation of a site that has been restored from a backup. Its senders, receiver, listeners, sources and
    /// stores then go to work. It is no error if the site is not isolated.
    pub async fn connect_site(&self) -> Result<(), Error> {
        self.call(Method::POST, "/v1/site/connect", None).await.map(drop)
    }

    /// Creates a region at this site. It is no error if it is there with this type.
    pub async fn create_region(&self, region: &str, kind: RegionType) -> Result<(), Error> {
        let body = json_body(&json!({ "type": kind }))?;
        self.call(Method::PUT, &region_path(region, ""), body).await.map(drop)
    }

    /// Destroys a region and its entries at this site.
    pub async fn destroy_region(&self, region: &str) -> Result<(), Error> {
        let _writing = self.writing_all(Some(region));
        self.call(Method::DELETE, &region_path(region, ""), None).await.map(drop)
    }

    /// Changes where copies belong, and says which move. They do so in the background; [`status`](Self::status)
    /// tells when no shard is moving.
    pub async fn place(&self, placement: &Placement) -> Result<Vec<Move>, Error> {
        self.placement(placement, false).await
    }

    /// What [`place`](Self::place) would move.
    pub async fn plan_placement(&self, placement: &Placement) -> Result<Vec<Move>, Error> {
        self.placement(placement, true).await
    }

    async fn placement(&self, placement: &Placement, simulate: bool) -> Result<Vec<Move>, Error> {
        let member = |name: &str, rest: &str| format!("members/{}{rest}", utf8_percent_encode(name, RESERVED));
        let (method, path, body) = match placement {
            Placement::Rebalance => (Method::POST, "rebalance".into(), None),
            Placement::Move { shard, from, to } => {
                (Method::POST, "move".into(), super::json_body(&json!({ "shard": shard, "from": from, "to": to }))?)
            }
            Placement::Drain(name) => (Method::POST, member(name, "/drain"), None),
            Placement::Activate(name) => (Method::POST, member(name, "/activate"), None),
            Placement::Remove(name) => (Method::DELETE, member(name, ""), None),
        };
        self.field(method, &format!("/v1/cluster/{path}?simulate={simulate}"), body, "moves").await
    }
}
