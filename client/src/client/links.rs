//! The calls that concern other sites.

use hyper::Method;
use hyper::header::{ACCEPT, HeaderValue};
use percent_encoding::utf8_percent_encode;
use serde_json::json;

use super::transport::Call;
use super::{Client, RESERVED, json_body, region_path};
use crate::{Conflict, Error, KnownSite, Lines, RepairLine, Resolver};

impl Client {
    /// Removes every entry of a region, at this site and at those it feeds. It returns once they are gone here.
    pub async fn clear(&self, region: &str) -> Result<(), Error> {
        let _writing = self.writing_all(Some(region));
        self.patient().call(Method::DELETE, &region_path(region, "/entries"), None).await.map(drop)
    }

    /// Gives a region another resolver at this site, and creates the region if it is absent.
    pub async fn set_resolver(&self, region: &str, resolver: &Resolver) -> Result<(), Error> {
        let body = json_body(&json!({ "resolver": resolver }))?;
        self.call(Method::PUT, &region_path(region, ""), body).await.map(drop)
    }

    /// A region's conflict log, oldest first.
    pub async fn conflicts(&self, region: &str) -> Result<Lines<Conflict>, Error> {
        self.lines(&region_path(region, "/conflicts")).await
    }

    /// Lists what a sender's site lacks.
    pub async fn verify(&self, sender: &str) -> Result<Lines<RepairLine>, Error> {
        self.repair(&path("senders", sender, "verify")).await
    }

    /// Pushes what a sender's site lacks, for as long as the lines are read.
    pub async fn sync(&self, sender: &str) -> Result<Lines<RepairLine>, Error> {
        self.repair(&path("senders", sender, "sync")).await
    }

    /// The sites that this one has heard of, and itself.
    pub async fn sites(&self) -> Result<Vec<KnownSite>, Error> {
        self.field(Method::GET, "/v1/sites", None, "sites").await
    }

    /// Has every site stop keeping tombstones for this one.
    pub async fn retire(&self, site: &str) -> Result<(), Error> {
        self.call(Method::POST, &path("sites", site, "retire"), None).await.map(drop)
    }

    /// Takes back a [`retire`](Self::retire) that was made at this site.
    pub async fn reinstate(&self, site: &str) -> Result<(), Error> {
        self.call(Method::POST, &path("sites", site, "reinstate"), None).await.map(drop)
    }

    async fn repair(&self, path: &str) -> Result<Lines<RepairLine>, Error> {
        let call = Call::new(Method::POST, path, None).with(ACCEPT, HeaderValue::from_static("application/x-ndjson"));
        self.patient().make(call).await.map(Lines::new)
    }
}

fn path(kind: &str, name: &str, rest: &str) -> String {
    format!("/v1/{kind}/{}/{rest}", utf8_percent_encode(name, RESERVED))
}
