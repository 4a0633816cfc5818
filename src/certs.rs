//! `certs`: an authority, and a certificate for each site.

use std::io::Write;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData, SanType,
};
use serde_json::json;
use tidegate_event::SiteName;
use tidegate_wire::{read_pem, site_uri};
use x509_parser::extensions::GeneralName;
use x509_parser::pem::parse_x509_pem;

use crate::output::Output;
use crate::partial::{PRIVATE, PUBLIC, Partial};

const AUTHORITY: &str = "ca";
const AUTHORITY_DAYS: u32 = 7300;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Each with the hosts at which clients reach its API, beside localhost: london=db1.example,10.0.0.7
    #[arg(required = true, value_name = "SITE[=HOST,...]")]
    sites: Vec<Site>,
    /// Where the files go. An authority that is there signs; otherwise one is made
    #[arg(long, default_value = "certs", value_name = "FOLDER")]
    dir: PathBuf,
    /// How long a site's certificate is valid
    #[arg(long, default_value_t = 730, value_parser = clap::value_parser!(u32).range(1..=i64::from(AUTHORITY_DAYS)))]
    days: u32,
    /// Replace certificates that are there. They keep their keys, and their hosts unless others are given
    #[arg(long)]
    renew: bool,
}

#[derive(Clone)]
struct Site {
    name: SiteName,
    hosts: Vec<String>,
}

impl FromStr for Site {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (name, hosts) = text.split_once('=').unwrap_or((text, ""));
        ensure!(!name.eq_ignore_ascii_case(AUTHORITY), "the authority's files have that name");
        let hosts: Vec<_> = hosts.split_terminator(',').map(|host| host.trim().to_ascii_lowercase()).collect();
        for host in hosts.iter().filter(|host| host.parse::<IpAddr>().is_err()) {
            let is_label = |label: &str| {
                !label.is_empty() && label.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c))
            };
            ensure!(
                host.trim_start_matches("*.").split('.').all(is_label),
                "{host:?} is neither a host's name nor an IP address"
            );
        }
        Ok(Self { name: name.parse()?, hosts })
    }
}

pub(crate) fn run(output: Output, Options { sites, dir, days, renew }: &Options) -> anyhow::Result<()> {
    let files = |name: &str| ["pem", "key"].map(|ending| dir.join(format!("{name}.{ending}")));
    for [cert, _] in sites.iter().map(|site| files(site.name.as_str())) {
        ensure!(*renew || !cert.exists(), "{} exists; give --renew to replace it", cert.display());
        if let Some(missing) = [&cert, &files(AUTHORITY)[0]].iter().find(|file| *renew && !file.exists()) {
            return Err(anyhow!("{} is not there, so nothing can be renewed", missing.display()));
        }
    }
    std::fs::create_dir_all(dir).with_context(|| dir.display().to_string())?;
    let [ca, ca_key] = files(AUTHORITY);
    let (issuer, mut tables, mut made) = (authority(&ca, &ca_key)?, String::new(), json!({}));
    for Site { name, hosts } in sites {
        let [cert, key] = files(name.as_str());
        let mut hosts = if hosts.is_empty() && cert.exists() { hosts_of(&cert)? } else { hosts.clone() };
        hosts.extend(["localhost", "127.0.0.1", "::1"].map(String::from));
        hosts.sort();
        hosts.dedup();
        let mut params = params(name.as_str(), hosts, *days)?;
        params.subject_alt_names.push(SanType::URI(site_uri(name).try_into()?));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        (params.is_ca, params.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        save(&cert, &params.signed_by(&key_in(&key)?, &issuer)?.pem(), PUBLIC)?;
        let [cert, key, ca] = [&cert, &key, &ca].map(|file| json!(file.to_string_lossy()));
        tables += &format!("# For every member of site {name}:\n[tls]\ncert = {cert}\nkey = {key}\nca = {ca}\n\n");
        made[name.as_str()] = json!({ "cert": cert, "key": key, "ca": ca });
    }
    Ok(output
        .either(format!("{tables}# No member needs {}. Keep it safe.", ca_key.display()), &json!({ "sites": made }))?)
}

fn authority(cert: &Path, key: &Path) -> anyhow::Result<Issuer<'static, KeyPair>> {
    if !cert.exists() {
        let mut params = params(&format!("Tidegate authority {:08x}", fastrand::u32(..)), Vec::new(), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        save(cert, &params.self_signed(&key_in(key)?)?.pem(), PUBLIC)?;
    }
    ensure!(key.exists(), "{} is missing, and {} cannot sign without it", key.display(), cert.display());
    let (pair, der) = (key_in(key)?, der_of(cert)?);
    let (_, own) = x509_parser::parse_x509_certificate(&der).with_context(|| cert.display().to_string())?;
    ensure!(
        own.public_key().raw == pair.subject_public_key_info(),
        "{} is not the key of {}",
        key.display(),
        cert.display()
    );
    Issuer::from_ca_cert_der(&der[..].into(), pair).with_context(|| cert.display().to_string())
}

/// It is valid from a day ago, for clocks that are behind.
fn params(name: &str, hosts: Vec<String>, days: u32) -> anyhow::Result<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(hosts)?, SystemTime::now());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(fastrand::u64(1..).into());
    (params.not_before, params.not_after) = ((now - DAY).into(), (now + DAY * days).into());
    Ok(params)
}

/// It makes one if there is none.
fn key_in(file: &Path) -> anyhow::Result<KeyPair> {
    if !file.exists() {
        save(file, &KeyPair::generate()?.serialize_pem(), PRIVATE)?;
    }
    let text = read_pem(file).map_err(anyhow::Error::msg)?;
    KeyPair::from_pem(&text)
        .map_err(|_| anyhow!("{}: it has no PKCS #8 key in PEM that needs no password", file.display()))
}

fn der_of(file: &Path) -> anyhow::Result<Vec<u8>> {
    let text = read_pem(file).map_err(anyhow::Error::msg)?;
    let pem = parse_x509_pem(text.as_bytes()).map_err(|_| anyhow!("{}: it has no certificate in PEM", file.display()));
    Ok(pem?.1.contents)
}

fn hosts_of(file: &Path) -> anyhow::Result<Vec<String>> {
    let der = der_of(file)?;
    let (_, certificate) = x509_parser::parse_x509_certificate(&der).with_context(|| file.display().to_string())?;
    let host = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(host) => Some(host.into()),
        GeneralName::IPAddress(bytes) => {
            let address =
                <[u8; 4]>::try_from(bytes).map(IpAddr::from).or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
            Some(address.ok()?.to_string())
        }
        _ => None,
    };
    Ok(certificate
        .subject_alternative_name()?
        .iter()
        .flat_map(|names| &names.value.general_names)
        .filter_map(host)
        .collect())
}

fn save(path: &Path, text: &str, mode: u32) -> anyhow::Result<()> {
    let saved = Partial::begin(path, mode)
        .and_then(|mut partial| partial.file.write_all(text.as_bytes()).and_then(|()| partial.finish()));
    saved.with_context(|| path.display().to_string())
}
