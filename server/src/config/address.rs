//! Addresses to listen on and to connect to.

use std::net::IpAddr;

use toml::Spanned;

use super::error::Fault;

/// The host of a `host:port`.
pub(super) fn host(address: &Spanned<String>) -> Result<&str, Fault> {
    let host = address.get_ref().rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map(|(host, _)| host);
    let is_name =
        |host: &&str| !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let bracketed = host.and_then(|host| host.strip_prefix('[')?.strip_suffix(']'));
    bracketed.filter(|host| host.parse::<IpAddr>().is_ok()).or(host.filter(is_name)).ok_or_else(|| {
        let message = format!("{:?} is not an address; write host:port, such as \"127.0.0.1:7071\"", address.get_ref());
        Fault::new(address.span(), message)
    })
}

/// Whether only this machine can reach a `host:port`.
pub(crate) fn is_loopback(address: &str) -> bool {
    let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// An address beyond loopback is refused with the `remedy`, unless it `is_allowed`.
pub(super) fn check_port(
    listen: Option<Spanned<String>>,
    default: &str,
    is_allowed: bool,
    remedy: &str,
) -> Result<String, Fault> {
    let Some(listen) = listen else { return Ok(default.into()) };
    host(&listen)?;
    if !is_allowed && !is_loopback(listen.get_ref()) {
        let message = format!(
            "anyone who can reach this address could read and write all data, since nothing authenticates them; \
             {remedy}, listen on loopback, or set `insecure = true` in this table if the network is trusted"
        );
        return Err(Fault::new(listen.span(), message));
    }
    Ok(listen.into_inner())
}

/// Addresses to connect to: at least one, each with a real port.
pub(super) fn check_addresses(addresses: &Spanned<Vec<Spanned<String>>>, key: &str) -> Result<Vec<String>, Fault> {
    if addresses.get_ref().is_empty() {
        return Err(Fault::new(addresses.span(), format!("`{key}` needs at least one address")));
    }
    addresses.get_ref().iter().map(check_destination).collect()
}

pub(super) fn check_destination(address: &Spanned<String>) -> Result<String, Fault> {
    match is_unspecified(host(address)?) || address.get_ref().ends_with(":0") {
        true => Err(Fault::new(address.span(), format!("nothing can connect to {:?}", address.get_ref()))),
        false => Ok(address.get_ref().clone()),
    }
}

pub(super) fn is_unspecified(host: &str) -> bool {
    host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified())
}

/// Takes each table's name, and where it listens.
pub(super) fn check_apart(ports: [(&str, Option<&String>); 3]) -> Result<(), Fault> {
    for [(one, address), (other, same)] in [[0, 1], [0, 2], [1, 2]].map(|pair| pair.map(|at| ports[at])) {
        if let Some(address) = address.filter(|_| address == same).filter(|address| !address.ends_with(":0")) {
            return Err(Fault::whole(format!("[{one}] and [{other}] cannot both listen on {address}")));
        }
    }
    Ok(())
}
