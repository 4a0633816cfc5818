//! The calls that concern event streams and durable subscriptions.

use std::time::Duration;

use hyper::Method;
use percent_encoding::utf8_percent_encode;
use serde_json::{Value, json};

use super::resuming::{self, Source};
use super::transport::Call;
use super::{RESERVED, json_body, region_path, spell};
use crate::{
    Client, Delivery, Error, Event, InitialResults, Interest, Lines, OpenStream, Start, Subscription,
    SubscriptionStatus,
};

impl Client {
    /// A region's events. Every write made after this returns is among them.
    ///
    /// A lost connection is made again, at any member, and the stream goes on with no gap and no duplicate. It says
    /// [`Disconnected`](crate::Op::Disconnected) and [`Reconnected`](crate::Op::Reconnected) meanwhile. It ends only if the
    /// region is destroyed, the stream is closed, or with an error that does not pass.
    pub async fn events(&self, region: &str, start: Start) -> Result<Lines<Event>, Error> {
        self.watch(region, &Interest::default(), &Delivery::default(), start).await
    }

    /// As [`events`](Self::events), for a continuous query.
    pub async fn watch(
        &self,
        region: &str,
        interest: &Interest,
        delivery: &Delivery,
        start: Start,
    ) -> Result<Lines<Event>, Error> {
        let options = serde_json::to_value(Interest { region: None, ..interest.clone() })?;
        resuming::open(
            Source {
                client: self.bare(),
                path: region_path(region, &events_path(options, delivery)),
                max_silence: delivery.max_silence,
            },
            start,
        )
        .await
    }

    /// The streams that are open at the site's members.
    pub async fn streams(&self) -> Result<Vec<OpenStream>, Error> {
        self.field(Method::GET, "/v1/streams", None, "streams").await
    }

    /// Ends a stream. Its last line is [`Closed`](crate::Op::Closed).
    pub async fn close_stream(&self, id: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &format!("/v1/streams/{}", utf8_percent_encode(id, RESERVED)), None).await.map(drop)
    }

    /// Creates a durable subscription, which gets every write made after this returns, or replaces what one holds.
    pub async fn subscribe(&self, name: &str, subscription: &Subscription) -> Result<SubscriptionStatus, Error> {
        let body = json_body(subscription)?;
        self.decode(self.call(Method::PUT, &path(name, ""), body).await?).await
    }

    /// Adds a named query to a subscription, or replaces one.
    pub async fn add_query(
        &self,
        name: &str,
        query: &str,
        interest: &Interest,
        initial: InitialResults,
    ) -> Result<SubscriptionStatus, Error> {
        let initial = initial == InitialResults::Send;
        let (rest, body) = (
            format!("/queries/{}?initial={initial}", utf8_percent_encode(query, RESERVED)),
            serde_json::to_vec(interest)?,
        );
        self.decode(self.call(Method::PUT, &path(name, &rest), Some(("application/json", body))).await?).await
    }

    /// Removes a named query from a subscription.
    pub async fn remove_query(&self, name: &str, query: &str) -> Result<SubscriptionStatus, Error> {
        let rest = format!("/queries/{}", utf8_percent_encode(query, RESERVED));
        self.decode(self.call(Method::DELETE, &path(name, &rest), None).await?).await
    }

    /// Removes a subscription, with its backlog.
    pub async fn unsubscribe(&self, name: &str) -> Result<(), Error> {
        self.call(Method::DELETE, &path(name, ""), None).await.map(drop)
    }

    /// A subscription's events, from its last acknowledgement. Any earlier consumer is closed. It resumes as
    /// [`events`](Self::events) does, after the last line that it has given, whether or not that is acknowledged.
    pub async fn consume(&self, name: &str, delivery: &Delivery) -> Result<Lines<Event>, Error> {
        let path = format!("{}&consumer={}", path(name, &events_path(json!({}), delivery)), fastrand::u64(..));
        resuming::open(Source { client: self.bare(), path, max_silence: delivery.max_silence }, Start::Now).await
    }

    /// Acknowledges the line that had this id, and all before it. It returns once that is on disk.
    pub async fn acknowledge(&self, name: &str, id: &str) -> Result<(), Error> {
        let body = json_body(&json!({ "id": id }))?;
        self.make(Call::new(Method::POST, &path(name, "/ack"), body).repeatable()).await.map(drop)
    }

    /// Acknowledges all that has been written, unseen.
    pub async fn skip_backlog(&self, name: &str) -> Result<(), Error> {
        self.call(Method::POST, &path(name, "/skip"), None).await.map(drop)
    }

    /// One subscription, with its pending events counted.
    pub async fn subscription(&self, name: &str) -> Result<SubscriptionStatus, Error> {
        self.decode(self.call(Method::GET, &path(name, ""), None).await?).await
    }

    /// The site's subscriptions.
    pub async fn subscriptions(&self) -> Result<Vec<SubscriptionStatus>, Error> {
        self.field(Method::GET, "/v1/subscriptions", None, "subscriptions").await
    }
}

fn path(name: &str, rest: &str) -> String {
    format!("/v1/subscriptions/{}{rest}", utf8_percent_encode(name, RESERVED))
}

/// `options` is an object.
fn events_path(mut options: Value, delivery: &Delivery) -> String {
    options["conflate"] = delivery.conflate.then_some(true).into();
    options["heartbeat"] =
        spell((delivery.max_silence / 3).clamp(Duration::from_millis(100), Duration::from_secs(5))).into();
    options["batch-size"] = delivery.batch_size.into();
    options["batch-delay"] = (!delivery.batch_delay.is_zero()).then(|| spell(delivery.batch_delay)).into();
    let given = options.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let spell = |(name, value): (&String, &Value)| {
        format!(
            "{name}={}",
            utf8_percent_encode(&value.as_str().map_or_else(|| value.to_string(), String::from), RESERVED)
        )
    };
    format!("/events?{}", given.map(spell).collect::<Vec<_>>().join("&"))
}
