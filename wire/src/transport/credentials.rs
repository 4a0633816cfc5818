//! Certificates and keys, from their files to rustls's settings.

use std::fmt::{self, Display};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tidegate_event::{SiteName, decode_text};
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;

use super::verifier::AnyHost;

const SITE_URI: &str = "urn:tidegate:site:";

const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// For mutual TLS: the authorities to trust, and the site that `cert` must name.
    pub mutual: Option<(PathBuf, SiteName)>,
}

/// What the files hold.
#[derive(PartialEq, Eq)]
pub(super) struct Texts([String; 3]);

impl fmt::Debug for Texts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Texts")
    }
}

#[derive(Debug)]
pub(super) struct Credentials {
    pub(super) server: Arc<ServerConfig>,
    pub(super) client: Option<Arc<ClientConfig>>,
    pub(super) expires: i64,
}

fn fault(file: &Path, cause: impl Display) -> String {
    format!("{}: {cause}", file.display())
}

impl CertificateFiles {
    pub(super) fn read(&self) -> Result<Texts, String> {
        let authorities = self.mutual.as_ref().map(|(file, _)| read_pem(file)).transpose()?;
        Ok(Texts([read_pem(&self.cert)?, read_pem(&self.key)?, authorities.unwrap_or_default()]))
    }
}

impl Credentials {
    pub(super) fn new(files: &CertificateFiles, Texts([cert, key, authorities]): &Texts) -> Result<Self, String> {
        let chain = certificates(&files.cert, cert)?;
        let (_, own) = parse_x509_certificate(&chain[0]).map_err(|cause| fault(&files.cert, cause))?;
        let expires = own.validity().not_after.timestamp();
        // The parser's error could quote the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes());
        let key = key.map_err(|_| fault(&files.key, "it has no private key in PEM that needs no password"))?;
        let unfit = |cause| fault(&files.key, format_args!("it does not fit {}: {cause}", files.cert.display()));
        #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but needs no more than a C compiler")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let server = server.map_err(unfit)?;
        let Some((file, site)) = &files.mutual else {
            let server = server.with_no_client_auth().with_single_cert(chain, key).map_err(unfit)?;
            return Ok(Self { server: server.into(), client: None, expires });
        };
        if !sites_of(&chain[0]).contains(site) {
            let uri = site_uri(site);
            let advice = format_args!("make one with `tidegate certs {site}`, or give it the name {uri}");
            return Err(fault(&files.cert, format_args!("it is not a certificate of site {site}; {advice}")));
        }
        let roots = Arc::new(roots(file, authorities)?);
        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let server = server.with_client_cert_verifier(callers.map_err(|cause| fault(file, cause))?);
        let mut server = server.with_single_cert(chain.clone(), key.clone_key()).map_err(unfit)?;
        // A resumed session would pass over a certificate that has expired since.
        server.send_tls13_tickets = 0;
        let verifier = Arc::new(AnyHost { roots, algorithms: provider.signature_verification_algorithms });
        let client = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&rustls::version::TLS13]);
        let client = client.map_err(unfit)?.dangerous().with_custom_certificate_verifier(verifier);
        let client = client.with_client_auth_cert(chain, key).map_err(unfit)?;
        Ok(Self { server: server.into(), client: Some(client.into()), expires })
    }
}

/// A certificate names a site by this URI among its alternative names.
pub fn site_uri(site: &SiteName) -> String {
    format!("{SITE_URI}{}", utf8_percent_encode(site.as_str(), CONTROLS))
}

pub(super) fn sites_of(certificate: &CertificateDer<'_>) -> Vec<SiteName> {
    let Ok((_, certificate)) = parse_x509_certificate(certificate) else { return Vec::new() };
    let names = certificate.subject_alternative_name().ok().flatten().into_iter();
    let site = |name: &GeneralName<'_>| match name {
        GeneralName::URI(uri) => percent_decode_str(uri.strip_prefix(SITE_URI)?).decode_utf8().ok()?.parse().ok(),
        _ => None,
    };
    names.flat_map(|names| &names.value.general_names).filter_map(site).collect()
}

/// The error names the file.
pub fn read_roots(file: &Path) -> Result<RootCertStore, String> {
    roots(file, &read_pem(file)?)
}

fn roots(file: &Path, text: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    certificates(file, text)?.into_iter().try_for_each(|root| roots.add(root)).map_err(|cause| fault(file, cause))?;
    Ok(roots)
}

fn certificates(file: &Path, text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>().ok();
    found.filter(|found| !found.is_empty()).ok_or_else(|| fault(file, "it has no certificate in PEM, or a broken one"))
}

/// The text without padding, however it was saved. The error names the file.
pub fn read_pem(file: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(file).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
    read.map_err(|cause| fault(file, cause))?;
    let text = decode_text(&bytes).map_err(|cause| fault(file, cause))?;
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
    Ok(String::from_utf8_lossy(&text)
        .split(['\r', '\n'])
        .flat_map(|line| [line.trim_matches(is_padding), "\n"])
        .collect())
}
