//! Adding, removing and running functions.

use futures_util::StreamExt;
use hyper::Method;
use percent_encoding::utf8_percent_encode;
use serde::Serialize;
use serde_json::{Value, json};

use super::transport::Call;
use super::{Client, LONG_TIMEOUT, RESERVED, json_body};
use crate::{Error, FunctionCode, FunctionLine, FunctionSummary, FunctionTarget, Lines, OnFailover};

#[derive(Serialize)]
struct Run<'a, T: ?Sized> {
    args: &'a T,
    #[serde(flatten)]
    venue: Value,
}

impl Client {
    /// The site's functions.
    pub async fn functions(&self) -> Result<Vec<FunctionSummary>, Error> {
        self.field(Method::GET, "/v1/functions", None, "functions").await
    }

    /// What a function runs.
    pub async fn function(&self, name: &str) -> Result<FunctionCode, Error> {
        let mut table: serde_json::Map<_, _> = self.decode(self.call(Method::GET, &path(name), None).await?).await?;
        table.retain(|key, _| key == "rhai" || key == "custom");
        Ok(serde_json::from_value(table.into())?)
    }

    /// Adds a function at this site, or replaces one.
    pub async fn set_function(&self, name: &str, code: &FunctionCode, on_failover: OnFailover) -> Result<(), Error> {
        let mut table = json!(code);
        table["idempotent"] = (on_failover == OnFailover::Repeat).into();
        self.call(Method::PUT, &path(name), json_body(&table)?).await.map(drop)
    }

    /// Removes a function.
    pub async fn remove_function(&self, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &path(name), None).await.map(drop)
    }

    /// Runs a function. If the run is a single call, its failure is the error. Dropping the lines ends the run.
    /// It may write any key, so it empties the near caches.
    pub async fn run_function<T: Serialize + ?Sized>(
        &self,
        function: &str,
        venue: FunctionTarget<'_>,
        args: &T,
    ) -> Result<Lines<FunctionLine>, Error> {
        let (first, wiping) = (
            if let FunctionTarget::Keys(region, [key, ..]) = venue { Some((region, *key)) } else { None },
            self.writing_all(None),
        );
        let venue = match venue {
            FunctionTarget::Keys(region, keys) => json!({ "region": region, "keys": keys }),
            FunctionTarget::Region(region) => json!({ "region": region }),
            FunctionTarget::Members(members) => json!({ "members": members }),
            FunctionTarget::Groups([]) => return Err(Error::Setup("no group is named".into())),
            FunctionTarget::Groups(groups) => json!({ "groups": groups }),
        };
        let path = path(function) + "/run";
        let call = first
            .into_iter()
            .fold(Call::new(Method::POST, &path, json_body(&Run { args, venue })?), |call, (region, key)| {
                call.about(region, key)
            });
        let lines = Lines::patient(self.make(call).await?, LONG_TIMEOUT);
        wiping.wipe();
        Ok(Lines(lines.inspect(move |_| wiping.wipe()).boxed()))
    }
}

fn path(name: &str) -> String {
    format!("/v1/functions/{}", utf8_percent_encode(name, RESERVED))
}
