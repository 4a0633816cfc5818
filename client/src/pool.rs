//! Making connections, with TLS or without.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

use crate::Error;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) type Pool = Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

pub(crate) fn pool(roots: RootCertStore) -> Result<Pool, Error> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no more than a C compiler")]
    let tls = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let tls = tls.with_safe_default_protocol_versions().map_err(|cause| Error::Setup(cause.to_string()))?;
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.enforce_http(false);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    let connector =
        HttpsConnectorBuilder::new().with_tls_config(tls.with_root_certificates(roots).with_no_client_auth());
    Ok(Client::builder(TokioExecutor::new()).build(connector.https_or_http().enable_http1().wrap_connector(tcp)))
}

pub(crate) fn system_roots() -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
}

pub(crate) fn roots_of(pem: &str) -> Result<RootCertStore, Error> {
    let mut roots = RootCertStore::empty();
    let is_whole =
        CertificateDer::pem_slice_iter(pem.as_bytes()).all(|root| root.is_ok_and(|root| roots.add(root).is_ok()));
    let refusal = || Error::Setup("it has no certificate in PEM, or a broken one".into());
    (is_whole && !roots.is_empty()).then_some(roots).ok_or_else(refusal)
}
