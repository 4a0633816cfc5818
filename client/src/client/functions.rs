//! Adding, removing and running functions.

use hyper::Method;
use percent_encoding::utf8_percent_encode;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Client, LONG_TIMEOUT, RESERVED, json_body};
use crate::{Error, FunctionCode, FunctionLine, FunctionSummary, Lines, Venue};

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

    /// Adds a function at this site, or replaces one. The calls of an `idempotent` one are made again after a failover.
    pub async fn set_function(&self, name: &str, code: &FunctionCode, idempotent: bool) -> Result<(), Error> {
        let mut table = json!(code);
        table["idempotent"] = idempotent.into();
        self.call(Method::PUT, &path(name), json_body(&table)?).await.map(drop)
    }

    /// Removes a function.
    pub async fn remove_function(&self, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &path(name), None).await.map(drop)
    }

    /// Runs a function. If the run is a single call, its failure is the error. Dropping the lines ends the run.
    pub async fn run<T: Serialize + ?Sized>(
        &self,
        function: &str,
        venue: Venue<'_>,
        args: &T,
    ) -> Result<Lines<FunctionLine>, Error> {
        let venue = match venue {
            Venue::Keys(region, keys) => json!({ "region": region, "keys": keys }),
            Venue::Region(region) => json!({ "region": region }),
            Venue::Members(members) => json!({ "members": members }),
            Venue::Groups([]) => return Err(Error::Setup("no group is named".into())),
            Venue::Groups(groups) => json!({ "groups": groups }),
        };
        let response = self.call(Method::POST, &(path(function) + "/run"), json_body(&Run { args, venue })?).await?;
        Ok(Lines::patient(self.url.clone(), response.into_body(), LONG_TIMEOUT))
    }
}

fn path(name: &str) -> String {
    format!("/v1/functions/{}", utf8_percent_encode(name, RESERVED))
}
