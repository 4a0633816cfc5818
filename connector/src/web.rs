//! Requests to web servers: webhooks and schema registries.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{HeaderValue, USER_AGENT};
use hyper::{Request, Response, StatusCode, Uri};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
use rustls::{ClientConfig, RootCertStore};
use tidegate_wire::read_roots;

/// How much of an answer is quoted.
const QUOTED_BYTES: usize = 300;

/// The file of certificates is read again before a request, but no more often than this.
const REREAD_INTERVAL: Duration = Duration::from_secs(1);

type Http = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// A pool of connections, and the certificates that it trusts.
struct Pool {
    http: Http,
    roots: Arc<RootCertStore>,
    roots_read_at: Instant,
}

pub(crate) struct Web {
    pool: Mutex<Pool>,
    ca_file: Option<PathBuf>,
    /// The host and the port, which hold no secret.
    place: String,
}

/// Checks the value of a key. The error does not repeat the URL, which may hold a secret, and says where a password
/// goes `instead`.
pub(crate) fn check_url(url: &str, key: &str, instead: &str) -> Result<Uri, String> {
    let is_web = |url: &Uri| {
        matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some_and(|host| !host.is_empty())
    };
    let url = url.parse().ok().filter(is_web);
    let url = url.ok_or_else(|| format!("`{key}` must be a URL like \"https://example.com/path\""))?;
    let authority = url.authority().map_or("", |authority| authority.as_str());
    if authority.contains('@') {
        Err(format!("`{key}` cannot hold a user name or a password; give {instead}"))
    } else if url.port_u16().is_none_or(|port| port == 0) && Some(authority) != url.host() {
        Err(format!("the port of `{key}` must be from 1 to 65535"))
    } else {
        Ok(url)
    }
}

impl Pool {
    fn new(roots: Arc<RootCertStore>) -> Result<Self, String> {
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no more than a C compiler")]
        let tls = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let tls = tls.with_safe_default_protocol_versions().map_err(|cause| cause.to_string())?;
        let mut tcp = HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls.with_root_certificates(roots.clone()).with_no_client_auth());
        let connector = connector.https_or_http().enable_http1().wrap_connector(tcp);
        let http = Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector);
        Ok(Self { http, roots, roots_read_at: Instant::now() })
    }
}

impl Web {
    /// It trusts the certificates in `ca_file`, or else the system's. An error names that file.
    pub(crate) fn new(url: &Uri, ca_file: Option<&Path>) -> Result<Self, String> {
        let roots = match ca_file {
            Some(file) => read_roots(file)?.into(),
            None if url.scheme_str() == Some("https") => system_roots(),
            None => RootCertStore::empty().into(),
        };
        Ok(Self {
            pool: Pool::new(roots)?.into(),
            ca_file: ca_file.map(Into::into),
            place: url.authority().map_or("", |place| place.as_str()).into(),
        })
    }

    /// The client for the certificates that `ca_file` holds now. While the file cannot be read, as when it is half
    /// written, the earlier ones stay in use.
    fn http(&self) -> Http {
        let mut pool = self.pool.lock();
        if let Some(file) = &self.ca_file
            && pool.roots_read_at.elapsed() >= REREAD_INTERVAL
        {
            pool.roots_read_at = Instant::now();
            if let Ok(roots) = read_roots(file)
                && roots.roots != pool.roots.roots
                && let Ok(renewed) = Pool::new(roots.into())
            {
                tracing::info!(?file, "trusting the renewed certificates");
                *pool = renewed;
            }
        }
        pool.http.clone()
    }

    pub(crate) async fn send(
        &self,
        mut request: Request<Full<Bytes>>,
        timeout: Duration,
    ) -> Result<Response<Incoming>, String> {
        let agent = HeaderValue::from_static(concat!("tidegate/", env!("CARGO_PKG_VERSION")));
        request.headers_mut().entry(USER_AGENT).or_insert(agent);
        let place = &self.place;
        let response = tokio::time::timeout(timeout, self.http().request(request)).await;
        let response = response.map_err(|_| format!("{place} has not answered within {timeout:?}"))?;
        response.map_err(|cause| format!("{place}: {}", root_cause(&cause)))
    }

    pub(crate) fn describe(&self, status: StatusCode, body: &[u8]) -> String {
        let place = &self.place;
        let quoted = String::from_utf8_lossy(&body[..body.len().min(QUOTED_BYTES)]).replace(char::is_control, " ");
        match quoted.trim() {
            "" => format!("{place} has answered {status}"),
            quoted => format!("{place} has answered {status}: {quoted}"),
        }
    }
}

/// As much of a body as comes in time, up to about `limit` bytes.
pub(crate) async fn read(mut body: Incoming, limit: usize, timeout: Duration) -> Vec<u8> {
    let mut text = Vec::new();
    let reading = async {
        while text.len() < limit
            && let Some(Ok(frame)) = body.frame().await
        {
            text.extend(frame.into_data().unwrap_or_default());
        }
    };
    let _ = tokio::time::timeout(timeout, reading).await;
    text
}

/// HTTP libraries put the cause that people need at the end of a chain.
fn root_cause<'a>(error: &'a (dyn Error + 'static)) -> &'a dyn Error {
    std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error)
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
