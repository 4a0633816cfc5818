//! The tables that say who may reach a member: `[api]`, `[receiver]`, `[tls]` and `[token]`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use axum::http::Uri;
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use tidegate_cluster::{Grant, TokenDefinition};
use tidegate_event::{RegionName, SiteName, TokenName};
use tidegate_wire::CertificateFiles;
use toml::Spanned;

use super::address::{check_port, is_loopback};
use super::error::Fault;
use super::within;

const DEFAULT_API: &str = "127.0.0.1:7070";
const DEFAULT_RECEIVER: &str = "127.0.0.1:7071";
const DEFAULT_CONNECTIONS: i64 = 4096;
pub(super) const NEED_TLS: &str = "add a [tls] table (`tidegate certs` makes its files)";

type Names = Vec<Spanned<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case", expecting = "a table")]
pub(super) struct ApiTable {
    listen: Option<Spanned<String>>,
    insecure: bool,
    tls: Option<Spanned<bool>>,
    cert: Option<Spanned<PathBuf>>,
    key: Option<Spanned<PathBuf>>,
    origins: Names,
    max_connections: Option<Spanned<i64>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub(super) struct ReceiverTable {
    listen: Option<Spanned<String>>,
    insecure: bool,
    allow: Option<BTreeMap<SiteName, Names>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct TlsTable {
    cert: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub(super) struct TokenTable {
    /// Of any type, since serde's error for another would repeat it.
    secret: Spanned<toml::Value>,
    #[serde(default)]
    read: Names,
    #[serde(default)]
    write: Names,
    #[serde(default)]
    admin: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ApiPort {
    pub(crate) listen: String,
    pub(crate) is_insecure: bool,
    pub(crate) certificate: Option<CertificateFiles>,
    /// Whether the file says `tls = false`.
    declines_tls: bool,
    /// Of the web pages that may call it.
    pub(crate) origins: Vec<String>,
    pub(crate) max_connections: usize,
}

impl ApiPort {
    /// An error if tokens that are sent to this port would cross the network in the clear, and the file has not said so.
    pub(crate) fn check_tokens(&self) -> Result<(), &'static str> {
        match self.certificate.is_some() || self.declines_tls || is_loopback(&self.listen) {
            true => Ok(()),
            false => Err("the API is beyond loopback and has no TLS, so tokens would cross the network in the clear; \
                 add a [tls] table (`tidegate certs` makes its files), or set `tls = false` in [api] if a proxy adds TLS"),
        }
    }
}

pub(crate) fn digest_of(secret: &[u8]) -> [u8; 32] {
    digest(&SHA256, secret).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

impl TlsTable {
    pub(super) fn check(self, site: &SiteName, folder: &Path) -> CertificateFiles {
        let [cert, key, ca] = [self.cert, self.key, self.ca].map(|file| folder.join(file));
        CertificateFiles { cert, key, mutual: Some((ca, site.clone())) }
    }
}

impl ApiTable {
    pub(super) fn check(
        self,
        tls: Option<&CertificateFiles>,
        has_tokens: bool,
        folder: &Path,
    ) -> Result<ApiPort, Fault> {
        let certificate = match (self.cert, self.key) {
            (Some(cert), Some(key)) => Some((folder.join(cert.get_ref()), folder.join(key.get_ref()))),
            (None, None) => tls.map(|tls| (tls.cert.clone(), tls.key.clone())),
            (Some(one), None) | (None, Some(one)) => {
                return Err(Fault::new(one.span(), "`cert` and `key` go together"));
            }
        };
        if let Some(wanted) = self.tls.as_ref().filter(|wanted| *wanted.get_ref() && certificate.is_none()) {
            return Err(Fault::new(wanted.span(), "`tls = true` needs a [tls] table, or `cert` and `key`"));
        }
        let declines_tls = self.tls.is_some_and(|wanted| !wanted.into_inner());
        let certificate = certificate.filter(|_| !declines_tls);
        let listen_span = self.listen.as_ref().map(Spanned::span).unwrap_or_default();
        let connections = self.max_connections.map(|most| within(&most, "max-connections", 8, 1_000_000));
        let port = ApiPort {
            listen: check_port(self.listen, DEFAULT_API, self.insecure || has_tokens, "define a [token.NAME]")?,
            is_insecure: self.insecure,
            certificate: certificate.map(|(cert, key)| CertificateFiles { cert, key, mutual: None }),
            origins: self.origins.into_iter().map(check_origin).collect::<Result<_, _>>()?,
            max_connections: connections.transpose()?.unwrap_or(DEFAULT_CONNECTIONS) as usize,
            declines_tls,
        };
        if has_tokens {
            port.check_tokens().map_err(|cause| Fault::new(listen_span, cause))?;
        }
        Ok(port)
    }
}

impl ReceiverTable {
    pub(super) fn feeders(&self) -> Result<Option<BTreeMap<SiteName, Grant>>, Fault> {
        let check = |(site, regions): (&SiteName, &Names)| Ok((site.clone(), check_grant(regions)?));
        self.allow.as_ref().map(|sites| sites.iter().map(check).collect()).transpose()
    }

    pub(super) fn check(self, has_tls: bool) -> Result<String, Fault> {
        check_port(self.listen, DEFAULT_RECEIVER, self.insecure || has_tls, NEED_TLS)
    }
}

pub(super) fn check_tokens(
    tables: BTreeMap<Spanned<TokenName>, TokenTable>,
) -> Result<BTreeMap<String, TokenDefinition>, Fault> {
    let mut tokens = BTreeMap::<String, TokenDefinition>::new();
    for (name, TokenTable { secret, read, write, admin }) in tables {
        let is_fit = |text: &&str| (1..=1024).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
        let Some(text) = secret.get_ref().as_str().map(str::trim).filter(is_fit) else {
            return Err(Fault::new(
                secret.span(),
                "`secret` must be a text of 1 to 1024 ASCII characters, with no space",
            ));
        };
        let token = TokenDefinition {
            digest: digest_of(text.as_bytes()),
            read: check_grant(&read)?,
            write: check_grant(&write)?,
            is_admin: admin,
        };
        if let Some((other, _)) = tokens.iter().find(|(_, other)| other.digest == token.digest) {
            return Err(Fault::new(secret.span(), format!("token {other} has the same secret")));
        }
        tokens.insert(name.get_ref().to_string(), token);
    }
    Ok(tokens)
}

fn check_grant(names: &Names) -> Result<Grant, Fault> {
    let check = |name: &Spanned<String>| {
        let example =
            name.get_ref().strip_suffix('*').map_or_else(|| name.get_ref().clone(), |start| format!("{start}x"));
        let refusal = |_| {
            Fault::new(
                name.span(),
                format!("{:?} is neither a region's name, nor the start of one and a `*`", name.get_ref()),
            )
        };
        example.parse::<RegionName>().map(|_| name.get_ref().clone()).map_err(refusal)
    };
    names.iter().map(check).collect::<Result<_, _>>().map(Grant)
}

fn check_origin(origin: Spanned<String>) -> Result<String, Fault> {
    let text = origin.get_ref().trim_end_matches('/').to_ascii_lowercase();
    let bare = text.parse::<Uri>().ok().and_then(|url| Some(format!("{}://{}", url.scheme()?, url.authority()?)));
    let refusal = || Fault::new(origin.span(), "an origin is written like \"https://app.example\", with no path");
    bare.filter(|bare| *bare == text && !bare.contains(['@', '*'])).ok_or_else(refusal)
}
