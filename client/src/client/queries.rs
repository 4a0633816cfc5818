//! The calls that concern queries and indexes.

use std::time::Duration;

use futures_util::TryStreamExt;
use hyper::Method;
use hyper::header::{ACCEPT, HeaderValue};
use percent_encoding::utf8_percent_encode;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::transport::Call;
use super::{RESERVED, json_body, region_path};
use crate::{Client, Error, Index, Lines, Query, QueryLine};

/// A member allows no query longer.
const LONGEST_QUERY: Duration = Duration::from_secs(3600);

impl Client {
    /// All of a query's rows.
    pub async fn query_rows<T: DeserializeOwned + Send + 'static>(&self, query: &Query) -> Result<Vec<T>, Error> {
        let row = async |line| match line {
            QueryLine::Row(row) => Ok(Some(row)),
            QueryLine::Error(detail) => Err(Error::Query(detail)),
            _ => Ok(None),
        };
        self.query(query).await?.try_filter_map(row).try_collect().await
    }

    /// A query's answer, as it comes.
    pub async fn query<T: DeserializeOwned + Send + 'static>(
        &self,
        query: &Query,
    ) -> Result<Lines<QueryLine<T>>, Error> {
        let client = self.waiting(query.patience.unwrap_or(LONGEST_QUERY));
        let call = Call::new(Method::POST, "/v1/query", json_body(query)?)
            .with(ACCEPT, HeaderValue::from_static("application/x-ndjson"));
        Ok(Lines::patient(client.make(call.repeatable()).await?, client.patience))
    }

    /// How a query would run, a step to a line.
    pub async fn explain(&self, query: &Query) -> Result<Vec<String>, Error> {
        let mut query = query.clone();
        query.explain = true;
        self.field(Method::POST, "/v1/query", json_body(&query)?, "plan").await
    }

    /// The indexes of all regions.
    pub async fn indexes(&self) -> Result<Vec<Index>, Error> {
        self.field(Method::GET, "/v1/indexes", None, "indexes").await
    }

    /// Creates or replaces an index at this site, and waits up to 30 s for it to be built. `from` is as in a query.
    pub async fn create_index(
        &self,
        region: &str,
        name: &str,
        expression: &str,
        from: Option<&str>,
    ) -> Result<Index, Error> {
        let body = json_body(&json!({ "expression": expression, "from": from }))?;
        self.decode(self.call(Method::PUT, &index_path(region, name), body).await?).await
    }

    /// Drops an index at this site.
    pub async fn drop_index(&self, region: &str, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &index_path(region, name), None).await.map(drop)
    }
}

fn index_path(region: &str, name: &str) -> String {
    region_path(region, &format!("/indexes/{}", utf8_percent_encode(name, RESERVED)))
}
