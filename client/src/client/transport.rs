//! Making one call: at which member, and whether it may be made again.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::ANSWER_TIMEOUT;
use crate::{Client, Error, Lines, Problem, closing_line};

/// Twice the largest value.
const MAX_ANSWER_BYTES: usize = 16 << 20;
const PAUSE: Duration = Duration::from_millis(100);
const MAP_TIMEOUT: Duration = Duration::from_secs(2);

type Body = Option<(&'static str, Vec<u8>)>;
type Outcome = Result<Response<Incoming>, Error>;

pub(super) struct Call<'a> {
    method: Method,
    path: &'a str,
    headers: HeaderMap,
    body: Bytes,
    /// Whether making it twice is the same as making it once.
    is_repeatable: bool,
    key: Option<(&'a str, &'a str)>,
}

impl<'a> Call<'a> {
    pub(super) fn new(method: Method, path: &'a str, body: Body) -> Self {
        let (kind, body) = body.unzip();
        let headers = HeaderMap::from_iter(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
        Self {
            is_repeatable: method == Method::GET,
            method,
            path,
            headers,
            body: body.unwrap_or_default().into(),
            key: None,
        }
    }

    pub(super) fn repeatable(self) -> Self {
        Self { is_repeatable: true, ..self }
    }

    /// It is best made at the key's owner.
    pub(super) fn about(self, region: &'a str, key: &'a str) -> Self {
        Self { key: Some((region, key)), ..self }
    }

    pub(super) fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }
}

/// The URL of the member that has answered.
pub(crate) fn origin(response: &Response<Incoming>) -> Arc<str> {
    response.extensions().get().cloned().unwrap_or_default()
}

impl Client {
    /// One field of the answer to a call.
    pub(super) async fn field<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Body,
        name: &str,
    ) -> Result<T, Error> {
        let mut answer: Map<String, Value> = self.decode(self.call(method, path, body).await?).await?;
        Ok(serde_json::from_value(answer.remove(name).unwrap_or_default())?)
    }

    pub(super) async fn lines<T: DeserializeOwned + Send + 'static>(&self, path: &str) -> Result<Lines<T>, Error> {
        self.call(Method::GET, path, None).await.map(Lines::new)
    }

    pub(super) async fn call(&self, method: Method, path: &str, body: Body) -> Result<Response<Incoming>, Error> {
        self.make(Call::new(method, path, body)).await
    }

    /// An answer that is not a success is an error.
    pub(super) async fn make(&self, call: Call<'_>) -> Result<Response<Incoming>, Error> {
        self.accept(self.send(call).await?).await
    }

    /// Each member is tried in turn, and all again after a pause.
    pub(super) async fn send(&self, call: Call<'_>) -> Result<Response<Incoming>, Error> {
        let mut since = None;
        loop {
            match self.round(&call).await {
                ControlFlow::Continue(_) if self.persists(&mut since).await => {}
                ControlFlow::Continue(outcome) | ControlFlow::Break(outcome) => return outcome,
            }
        }
    }

    /// Pauses before another round, unless the first ended too long ago.
    pub(super) async fn persists(&self, since: &mut Option<Instant>) -> bool {
        let persists = since.get_or_insert_with(Instant::now).elapsed() < self.persistence;
        if persists {
            tokio::time::sleep(PAUSE.mul_f32(0.5 + fastrand::f32())).await;
        }
        persists
    }

    /// Tries each member once. It continues if the call has failed at all, and may be made again.
    pub(super) async fn round(&self, call: &Call<'_>) -> ControlFlow<Outcome, Outcome> {
        let (mut tried, mut last) = (Vec::new(), Err(Error::Setup("no URL is given".into())));
        self.refresh_map();
        while let Some(url) = self.members.choose(self.is_single_hop, call.key, &tried) {
            let (outcome, was_sent) = match self.attempt(&url, call).await {
                Ok(attempt) => attempt,
                Err(cause) => return ControlFlow::Break(Err(cause)),
            };
            let outages = [StatusCode::BAD_GATEWAY, StatusCode::SERVICE_UNAVAILABLE, StatusCode::GATEWAY_TIMEOUT];
            if outcome.as_ref().is_ok_and(|response| !outages.contains(&response.status())) {
                return ControlFlow::Break(outcome);
            }
            self.members.note_failure(&url);
            if was_sent && !call.is_repeatable {
                return ControlFlow::Break(outcome);
            }
            // What a member has said tells more than that another cannot be reached.
            last = if outcome.is_err() && last.is_ok() { last } else { outcome };
            tried.push(url);
        }
        ControlFlow::Continue(last)
    }

    /// With whether the member may have received it.
    async fn attempt(&self, url: &Arc<str>, call: &Call<'_>) -> Result<(Outcome, bool), Error> {
        let request =
            Request::builder().method(&call.method).uri([url, call.path].concat()).body(Full::new(call.body.clone()));
        let mut request = request.map_err(|cause| Error::Setup(format!("cannot make a request of this: {cause}")))?;
        let headers = request.headers_mut();
        headers.clone_from(&call.headers);
        // Every call asks, so that no long answer can be left out. A member ignores it for the others.
        headers.insert(closing_line::HEADER, HeaderValue::from_static("true"));
        headers.extend(self.authorization.clone().map(|token| (AUTHORIZATION, token)));
        self.fences.iter().for_each(|token| _ = headers.append("tidegate-fence", (*token).into()));
        Ok(match tokio::time::timeout(self.patience, self.http.request(request)).await {
            Ok(Ok(mut response)) => {
                response.extensions_mut().insert(url.clone());
                (Ok(response), true)
            }
            Ok(Err(cause)) => (Err(Error::connection(url, &cause)), !cause.is_connect()),
            Err(late) => (Err(Error::connection(url, &late)), true),
        })
    }

    /// No call waits for it, since any member answers any call.
    fn refresh_map(&self) {
        if self.is_single_hop && self.members.wants_map() {
            let client = Self { patience: MAP_TIMEOUT, ..self.bare() };
            tokio::spawn(async move {
                let url = client.members.choose(true, None, &[])?;
                let (outcome, _) = client.attempt(&url, &Call::new(Method::GET, "/v1/cluster/map", None)).await.ok()?;
                let response = outcome.inspect_err(|_| client.members.note_failure(&url)).ok()?;
                client.decode(response).await.ok().map(|map| client.members.learn(map))
            });
        }
    }

    /// Turns an answer that is not a success into an error.
    pub(super) async fn accept(&self, response: Response<Incoming>) -> Result<Response<Incoming>, Error> {
        let (status, url) = (response.status(), origin(&response));
        if status.is_success() {
            return Ok(response);
        }
        let problem = serde_json::from_slice(&self.read(response).await?).unwrap_or_else(|_| {
            let detail = format!("{url} answered {:?}", status.canonical_reason().unwrap_or_default());
            Problem { status: status.as_u16(), detail, reason: None, written: None }
        });
        Err(Error::Refused(problem))
    }

    pub(super) async fn decode<T: DeserializeOwned>(&self, response: Response<Incoming>) -> Result<T, Error> {
        Ok(serde_json::from_slice(&self.read(response).await?)?)
    }

    pub(super) async fn read(&self, response: Response<Incoming>) -> Result<Bytes, Error> {
        let url = origin(&response);
        let body = tokio::time::timeout(ANSWER_TIMEOUT, Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect());
        let body = body.await.map_err(|late| Error::connection(&url, &late))?;
        Ok(body.map_err(|cause| Error::connection(&url, &*cause))?.to_bytes())
    }
}
