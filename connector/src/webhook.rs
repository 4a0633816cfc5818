//! A consumer that takes a POST of a JSON array of events.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::Full;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue, RETRY_AFTER};
use hyper::{HeaderMap, Method, Request, Uri};
use ring::hmac;
use tidegate_cluster::WebhookDefinition;

use crate::web::{self, Web};
use crate::{Failure, Sink};

const SIGNATURE: &str = "tidegate-signature";
/// The answers that blame the events. Any other may be the consumer's own trouble, which can pass.
const REJECTIONS: [u16; 4] = [400, 409, 413, 422];
/// How much of an answer is read.
const READ_BYTES: usize = 64 << 10;

pub(crate) struct Webhook {
    web: Web,
    url: Uri,
    headers: HeaderMap,
    key: Option<hmac::Key>,
    timeout: Duration,
}

/// The error does not repeat the URL, which may hold a secret.
pub fn check_url(url: &str) -> Result<Uri, String> {
    web::check_url(url, "webhook", "an Authorization header in `headers`")
}

pub fn check_header(name: &str, value: &str) -> Result<(HeaderName, HeaderValue), String> {
    let parsed = HeaderName::try_from(name).map_err(|_| format!("{name:?} is not the name of a header"))?;
    if ["content-length", "transfer-encoding", "connection", SIGNATURE].contains(&parsed.as_str()) {
        return Err(format!("the header {name} is set by Tidegate"));
    }
    let mut value =
        HeaderValue::try_from(value).map_err(|_| format!("the value of the header {name} has a control character"))?;
    value.set_sensitive(true);
    Ok((parsed, value))
}

impl Webhook {
    pub(crate) fn new(definition: &WebhookDefinition, folder: &Path) -> Result<Self, String> {
        let (url, mut headers) = (check_url(&definition.url.0)?, HeaderMap::new());
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        for (name, value) in &definition.headers {
            let (name, value) = check_header(name, &value.0)?;
            headers.insert(name, value);
        }
        let ca_file = definition.ca_file.as_ref().map(|file| folder.join(file));
        let web = Web::new(&url, ca_file.as_deref()).map_err(|cause| format!("`ca-file`: {cause}"))?;
        let key = definition.secret.as_ref().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.0.as_bytes()));
        Ok(Self { web, url, headers, key, timeout: definition.timeout })
    }

    async fn post(&self, lines: Bytes) -> Result<(), Failure> {
        let began = Instant::now();
        let (head, body) =
            self.web.send(self.request(&lines), self.timeout).await.map_err(Failure::Unreachable)?.into_parts();
        // The status is the whole verdict. The body is read for its reason, and so that the connection can be used again.
        let text =
            web::read(body, READ_BYTES, self.timeout.saturating_sub(began.elapsed()).min(Duration::from_secs(1))).await;
        if head.status.is_success() {
            return Ok(());
        }
        let reason = self.web.describe(head.status, &text);
        match REJECTIONS.contains(&head.status.as_u16()) {
            true => Err(Failure::Rejected(reason)),
            false => Err(Failure::Busy(reason, head.headers.get(RETRY_AFTER).and_then(retry_after))),
        }
    }

    fn request(&self, lines: &[u8]) -> Request<Full<Bytes>> {
        let mut body = [b"[", lines.trim_ascii_end(), b"]"].concat();
        memchr::memchr_iter(b'\n', lines.trim_ascii_end()).for_each(|at| body[1 + at] = b',');
        let mut headers = self.headers.clone();
        if let Some(key) = &self.key {
            let (time, mut mac) = (UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), hmac::Context::with_key(key));
            mac.update(format!("{time}.").as_bytes());
            mac.update(&body);
            let hex: String = mac.sign().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
            headers.insert(SIGNATURE, format!("t={time},sha256={hex}").try_into().expect("it is ASCII"));
        }
        let mut request = Request::new(Full::from(body));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (Method::POST, self.url.clone(), headers);
        request
    }
}

impl Sink for Webhook {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
        self.post(lines).boxed()
    }
}

/// It is a number of seconds, or a date.
fn retry_after(header: &HeaderValue) -> Option<Duration> {
    let text = header.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).or_else(until)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_anything_else_is_ignored() {
        let wait = |text: &str| retry_after(&text.parse().unwrap()).map(|wait| wait.as_secs());
        assert_eq!(
            [wait("7"), wait("-1"), wait("soon"), wait("Thu, 01 Jan 1970 00:00:00 GMT")],
            [Some(7), None, None, None]
        );
        let later = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(1000));
        assert!((900..=1000).contains(&wait(&later).unwrap()));
    }
}
