//! Gathering the puts of many tasks into bulk writes.
//!
//! While few requests are under way, a put goes alone and waits for nothing. Otherwise it joins a batch, which leaves when
//! one of them ends. A put that the batch's answer lists as refused is made again alone, for its own outcome.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use hyper::Method;
use parking_lot::Mutex;
use tidegate_event::{check_key, json};
use tokio::sync::{Semaphore, oneshot};

use super::region_path;
use super::transport::Call;
use crate::{Batch, Client, Error};

const REQUESTS: usize = 4;
/// The requests under way may be waiting for locks, so a batch does not wait longer for them.
const LINGER: Duration = Duration::from_millis(5);
const BATCH_PUTS: usize = 2000;
const BATCH_BYTES: usize = 1 << 20;
/// A larger value gains nothing by company.
const VALUE_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Puts {
    requests: Semaphore,
    /// By region, the batch that takes the next put.
    open: Mutex<HashMap<String, Arc<Mutex<Gathering>>>>,
}

#[derive(Debug, Default)]
struct Gathering {
    batch: Batch,
    callers: HashMap<String, oneshot::Sender<Fate>>,
    has_left: bool,
}

#[derive(Debug)]
enum Fate {
    Made,
    Refused,
    /// No member has received it. Only its caller tries again, so a put that is given up is not made long afterwards.
    Unsent(Error),
    Failed(Error),
}

#[derive(serde::Deserialize)]
struct Answer {
    refused: HashSet<String>,
}

impl Default for Puts {
    fn default() -> Self {
        Self { requests: Semaphore::new(REQUESTS), open: Mutex::default() }
    }
}

impl Puts {
    pub(super) async fn put(
        self: &Arc<Self>,
        client: &Client,
        region: &str,
        key: &str,
        value: Vec<u8>,
    ) -> Result<(), Error> {
        let permit = self.requests.try_acquire().ok();
        // What the site would take for a bad line must not spoil a batch.
        let fits = permit.is_none() && value.len() <= VALUE_BYTES && check_key(key).is_ok();
        if let Some(value) = fits.then(|| json::compact(&value).ok()).flatten() {
            let mut since = None;
            loop {
                match self
                    .join(client, region, key, &value)
                    .await
                    .map_err(|_| Error::Connection("the runtime has stopped".into()))?
                {
                    Fate::Made => return Ok(()),
                    Fate::Refused => break,
                    Fate::Unsent(_) if Box::pin(client.persists(&mut since)).await => {}
                    Fate::Unsent(cause) | Fate::Failed(cause) => return Err(cause),
                }
            }
        }
        Box::pin(client.put_alone(region, key, value)).await.map(drop)
    }

    fn join(self: &Arc<Self>, client: &Client, region: &str, key: &str, value: &[u8]) -> oneshot::Receiver<Fate> {
        let ((caller, outcome), mut open) = (oneshot::channel(), self.open.lock());
        loop {
            if let Some(mut gathering) = open.get(region).map(|gathering| gathering.lock())
                && !gathering.has_left
                && gathering.batch.len() < BATCH_PUTS
                && gathering.batch.byte_len() < BATCH_BYTES
                && !gathering.callers.contains_key(key)
            {
                gathering.batch.push(key, b",\"value\":", value);
                gathering.callers.insert(key.into(), caller);
                return outcome;
            }
            let gathering = Arc::<Mutex<Gathering>>::default();
            open.insert(region.into(), gathering.clone());
            tokio::spawn(self.clone().send(client.clone(), region.into(), gathering));
        }
    }

    async fn send(self: Arc<Self>, client: Client, region: String, gathering: Arc<Mutex<Gathering>>) {
        let _permit = tokio::time::timeout(LINGER, self.requests.acquire()).await;
        let Gathering { batch, callers, .. } = {
            let _open = self.open.lock();
            std::mem::replace(&mut *gathering.lock(), Gathering { has_left: true, ..Gathering::default() })
        };
        let path = format!("{}?skip-refused=true{}", region_path(&region, "/entries"), client.ttl.replace('?', "&"));
        let call = Call::new(Method::POST, &path, Some(("application/x-ndjson", batch.lines)));
        let round = client.round(&call).await;
        let failure = if round.is_continue() { Fate::Unsent } else { Fate::Failed };
        let (ControlFlow::Continue(outcome) | ControlFlow::Break(outcome)) = round;
        let answer = async { client.decode::<Answer>(client.accept(outcome?).await?).await }.await;
        for (key, caller) in callers {
            let _ = caller.send(match &answer {
                Ok(answer) if answer.refused.contains(&key) => Fate::Refused,
                Ok(_) => Fate::Made,
                Err(cause) => failure(cause.shared()),
            });
        }
    }
}
