//! TCP, bare or under TLS. Between sites and members each end's certificate names its site, and no host is checked.

mod credentials;
mod stream;
mod verifier;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tidegate_event::SiteName;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub use self::credentials::{CertificateFiles, read_pem, read_roots, site_uri};
use self::credentials::{Credentials, Texts};
pub use self::stream::Stream;

const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// The files are read again when they are needed, but no more often than this.
const REREADING: Duration = Duration::from_secs(1);

/// The default has no TLS. Clones share their certificate.
#[derive(Clone, Debug, Default)]
pub struct Transport(Option<Arc<Mutex<Source>>>);

#[derive(Debug)]
struct Source {
    files: CertificateFiles,
    texts: Texts,
    credentials: Arc<Credentials>,
    read_at: Instant,
    /// Why the files, as they are now, are not in use.
    problem: Option<String>,
}

#[derive(Clone, Debug)]
pub struct CertificateState {
    /// In seconds since 1970.
    pub expires: i64,
    pub problem: Option<String>,
}

impl Transport {
    /// The error names the file at fault.
    pub fn secure(files: CertificateFiles) -> Result<Self, String> {
        let texts = files.read()?;
        let credentials = Credentials::new(&files, &texts)?.into();
        Ok(Self(Some(Arc::new(Source { files, texts, credentials, read_at: Instant::now(), problem: None }.into()))))
    }

    pub fn is_secure(&self) -> bool {
        self.0.is_some()
    }

    pub fn certificate(&self) -> Option<CertificateState> {
        let expires = self.credentials()?.expires;
        Some(CertificateState { expires, problem: self.0.as_ref()?.lock().problem.clone() })
    }

    /// A failure of TLS, now or at the first read, is of the kind `PermissionDenied`.
    pub async fn connect(&self, address: &str, site: &SiteName) -> io::Result<Stream> {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)?;
        let Some(credentials) = self.credentials() else { return Ok(Stream::bare(tcp)) };
        let connector = TlsConnector::from(credentials.client.clone().ok_or(ErrorKind::Unsupported)?);
        let handshake = connector.connect(ServerName::from(tcp.peer_addr()?.ip()), tcp);
        let stream = Stream::secure(within_limit(handshake).await?.into());
        stream.check_site(site).map(|()| stream).map_err(|cause| io::Error::new(ErrorKind::PermissionDenied, cause))
    }

    pub async fn accept(&self, tcp: TcpStream) -> io::Result<Stream> {
        tcp.set_nodelay(true)?;
        let Some(credentials) = self.credentials() else { return Ok(Stream::bare(tcp)) };
        Ok(Stream::secure(within_limit(TlsAcceptor::from(credentials.server.clone()).accept(tcp)).await?.into()))
    }

    fn credentials(&self) -> Option<Arc<Credentials>> {
        let mut source = self.0.as_ref()?.lock();
        if source.read_at.elapsed() >= REREADING {
            let problem = source.reread().err().map(|cause| format!("the former certificate stays in use: {cause}"));
            if let Some(problem) = problem.as_ref().filter(|_| problem != source.problem) {
                tracing::warn!("{problem}");
            }
            (source.problem, source.read_at) = (problem, Instant::now());
        }
        Some(source.credentials.clone())
    }
}

impl Source {
    fn reread(&mut self) -> Result<(), String> {
        let texts = self.files.read()?;
        if texts != self.texts {
            (self.credentials, self.texts) = (Credentials::new(&self.files, &texts)?.into(), texts);
            tracing::info!(file = ?self.files.cert, "a new certificate is in use");
        }
        Ok(())
    }
}

async fn within_limit<T>(handshake: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    tokio::time::timeout(HANDSHAKE_LIMIT, handshake).await?.map_err(stream::explain)
}
