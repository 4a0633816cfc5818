//! A consumer that takes a POST of a JSON array of events.

use std::error::Error;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue, RETRY_AFTER, USER_AGENT};
use hyper::{HeaderMap, Method, Request, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use ring::hmac;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tidegate_cluster::WebhookDefinition;
use tidegate_event::decode_text;

use crate::{Failure, Sink};

const SIGNATURE: &str = "tidegate-signature";
/// The answers that blame the events. Any other may be the consumer's own trouble, which can pass.
const REJECTIONS: [u16; 4] = [400, 409, 413, 422];
/// How much of an answer is read, and how much of that is quoted.
const READ_BYTES: usize = 64 << 10;
const QUOTED_BYTES: usize = 300;

pub(crate) struct Webhook {
    http: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    url: Uri,
    headers: HeaderMap,
    key: Option<hmac::Key>,
    timeout: Duration,
}

/// The error does not repeat the URL, which may hold a secret.
pub fn check_url(url: &str) -> Result<Uri, String> {
    let is_web = |url: &Uri| {
        matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some_and(|host| !host.is_empty())
    };
    let url = url.parse().ok().filter(is_web).ok_or("`webhook` must be a URL like \"https://example.com/events\"")?;
    let authority = url.authority().map_or("", |authority| authority.as_str());
    if authority.contains('@') {
        Err("`webhook` cannot hold a user name or a password; give an Authorization header in `headers`".into())
    } else if url.port_u16().is_none_or(|port| port == 0) && Some(authority) != url.host() {
        Err("the port of `webhook` must be from 1 to 65535".into())
    } else {
        Ok(url)
    }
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
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("tidegate/", env!("CARGO_PKG_VERSION"))));
        for (name, value) in &definition.headers {
            let (name, value) = check_header(name, &value.0)?;
            headers.insert(name, value);
        }
        let roots = match definition.ca_file.as_ref().map(|file| folder.join(file)) {
            Some(file) => read_roots(&file).map_err(|cause| format!("`ca-file`: {}: {cause}", file.display()))?.into(),
            None if url.scheme_str() == Some("https") => system_roots(),
            None => RootCertStore::empty().into(),
        };
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no more than a C compiler")]
        let tls = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().map_err(|cause| cause.to_string())?;
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls.with_root_certificates(roots).with_no_client_auth());
        let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
        let http = Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector);
        let key = definition.secret.as_ref().map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.0.as_bytes()));
        Ok(Self { http, url, headers, key, timeout: definition.timeout })
    }

    async fn post(&self, lines: Bytes) -> Result<(), Failure> {
        let (place, deadline) =
            (self.url.authority().map_or("", |place| place.as_str()), tokio::time::Instant::now() + self.timeout);
        let response = tokio::time::timeout_at(deadline, self.http.request(self.request(&lines))).await;
        let response = response
            .map_err(|_| Failure::Unreachable(format!("{place} has not answered within {:?}", self.timeout)))?;
        let (head, body) =
            response.map_err(|cause| Failure::Unreachable(format!("{place}: {}", root_cause(&cause))))?.into_parts();
        // The status is the whole verdict. The body is read for its reason, and so that the connection can be used again.
        let mut text = Vec::new();
        let _ = tokio::time::timeout_at(
            deadline.min(tokio::time::Instant::now() + Duration::from_secs(1)),
            read(body, &mut text),
        )
        .await;
        if head.status.is_success() {
            return Ok(());
        }
        let reason = describe(place, head.status, &text);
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

async fn read(mut body: Incoming, text: &mut Vec<u8>) {
    while text.len() < READ_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        text.extend(frame.into_data().unwrap_or_default());
    }
}

fn describe(place: &str, status: StatusCode, body: &[u8]) -> String {
    let quoted = String::from_utf8_lossy(&body[..body.len().min(QUOTED_BYTES)]).replace(char::is_control, " ");
    match quoted.trim() {
        "" => format!("{place} has answered {status}"),
        quoted => format!("{place} has answered {status}: {quoted}"),
    }
}

/// It is a number of seconds, or a date.
fn retry_after(header: &HeaderValue) -> Option<Duration> {
    let text = header.to_str().ok()?.trim();
    let until = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).or_else(until)
}

/// HTTP libraries put the cause that people need at the end of a chain.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
}

fn read_roots(file: &Path) -> Result<RootCertStore, Box<dyn Error>> {
    let (mut bytes, mut roots) = (Vec::new(), RootCertStore::empty());
    std::io::Read::read_to_end(&mut std::io::Read::take(std::fs::File::open(file)?, 4 << 20), &mut bytes)?;
    let text = String::from_utf8_lossy(&decode_text(&bytes)?)
        .split(['\r', '\n'])
        .map(str::trim)
        .collect::<Vec<_>>()
        .join("\n");
    for certificate in CertificateDer::pem_slice_iter(text.trim_start_matches('\u{feff}').as_bytes()) {
        roots.add(certificate?)?;
    }
    if roots.is_empty() { Err("it has no certificate in PEM".into()) } else { Ok(roots) }
}

fn system_roots() -> Arc<RootCertStore> {
    static ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    let load = || {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots.into()
    };
    ROOTS.get_or_init(load).clone()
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
