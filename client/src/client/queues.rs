//! The calls that concern senders, listeners and sources alike.

use std::time::Duration;

use hyper::Method;
use hyper::header::{HeaderValue, IF_NONE_MATCH};
use percent_encoding::utf8_percent_encode;
use serde::Serialize;
use serde_json::Value;

use super::transport::Call;
use super::{RESERVED, json_body, spell};
use crate::drained::Drained;
use crate::{Client, ConfigChange, DeadLetter, DeadLetterFilter, Error, Lines, Queue, Replayed};

impl Client {
    /// Adds a sender, a listener or a source. The settings are an object with the keys of its table in a
    /// configuration file. It gives them with the defaults filled in, and fails if the name is taken.
    pub async fn add_queue<T: Serialize + ?Sized>(&self, queue: &Queue, settings: &T) -> Result<Value, Error> {
        let path = path(queue, "");
        let call =
            Call::new(Method::PUT, &path, json_body(settings)?).with(IF_NONE_MATCH, HeaderValue::from_static("*"));
        self.decode(self.make(call).await?).await
    }

    /// Changes the settings that are given, and gives them all. A `null` puts one back to its default. A change that can
    /// lose data or send it somewhere new, such as one of the filter, is refused.
    pub async fn change_queue<T: Serialize + ?Sized>(&self, queue: &Queue, settings: &T) -> Result<Value, Error> {
        self.decode(self.call(Method::PATCH, &path(queue, ""), merge_patch(settings)?).await?).await
    }

    /// As [`change_queue`](Self::change_queue), also for a change that it refuses.
    pub async fn force_queue_change<T: Serialize + ?Sized>(&self, queue: &Queue, settings: &T) -> Result<Value, Error> {
        self.decode(self.call(Method::PATCH, &path(queue, "?force=true"), merge_patch(settings)?).await?).await
    }

    /// What [`change_queue`](Self::change_queue) would do. It is empty if the settings are as given.
    pub async fn plan_queue_change<T: Serialize + ?Sized>(
        &self,
        queue: &Queue,
        settings: &T,
    ) -> Result<Vec<ConfigChange>, Error> {
        self.field(Method::PATCH, &path(queue, "?dry-run=true"), merge_patch(settings)?, "changes").await
    }

    /// Its settings, with secrets hidden.
    pub async fn queue_settings(&self, queue: &Queue) -> Result<Value, Error> {
        self.decode(self.call(Method::GET, &path(queue, ""), None).await?).await
    }

    /// Removes it, with its backlog and its dead letters.
    pub async fn remove_queue(&self, queue: &Queue) -> Result<(), Error> {
        self.call(Method::DELETE, &path(queue, ""), None).await.map(drop)
    }

    /// Stops its delivery, and a sender's repairs. Events still queue.
    pub async fn pause(&self, queue: &Queue) -> Result<(), Error> {
        self.call(Method::POST, &path(queue, "/pause"), None).await.map(drop)
    }

    /// Lets it go on after a pause.
    pub async fn resume(&self, queue: &Queue) -> Result<(), Error> {
        self.call(Method::POST, &path(queue, "/resume"), None).await.map(drop)
    }

    /// Returns once its consumer has all that was written before the call. It fails if that takes longer, and with
    /// [`Error::Undelivered`] while the queue has dead letters.
    pub async fn drain(&self, queue: &Queue, timeout: Duration) -> Result<(), Error> {
        let path = path(queue, &format!("/drain?timeout={}", spell(timeout)));
        let drained: Drained = self.decode(self.waiting(timeout).call(Method::POST, &path, None).await?).await?;
        drained.check(queue)
    }

    /// What its consumer has rejected. The letters of one key are in order.
    pub async fn dead_letters(&self, queue: &Queue, which: &DeadLetterFilter) -> Result<Lines<DeadLetter>, Error> {
        self.lines(&letters_path(queue, "", which)).await
    }

    /// Sends dead letters again, and removes those that are taken or that later changes have superseded.
    pub async fn replay_dead_letters(&self, queue: &Queue, which: &DeadLetterFilter) -> Result<Replayed, Error> {
        self.decode(self.patient().call(Method::POST, &letters_path(queue, "/replay", which), None).await?).await
    }

    /// Removes dead letters, and says how many.
    pub async fn drop_dead_letters(&self, queue: &Queue, which: &DeadLetterFilter) -> Result<u64, Error> {
        self.patient().field(Method::DELETE, &letters_path(queue, "", which), None, "dropped").await
    }
}

fn merge_patch<T: Serialize + ?Sized>(settings: &T) -> Result<Option<(&'static str, Vec<u8>)>, Error> {
    Ok(Some(("application/merge-patch+json", serde_json::to_vec(settings)?)))
}

fn path(queue: &Queue, rest: &str) -> String {
    format!("/v1/{}s/{}{rest}", queue.kind(), utf8_percent_encode(queue.name(), RESERVED))
}

fn letters_path(queue: &Queue, rest: &str, which: &DeadLetterFilter) -> String {
    let query = match which {
        DeadLetterFilter::All => String::new(),
        DeadLetterFilter::Region(region) => format!("?region={}", utf8_percent_encode(region, RESERVED)),
        DeadLetterFilter::Id(id) => format!("?id={}", utf8_percent_encode(id, RESERVED)),
    };
    path(queue, &format!("/dead-letters{rest}{query}"))
}
