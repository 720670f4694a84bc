//! `HOST:PORT`, checked without asking any resolver.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// An address in a form where two spellings of it are equal.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Endpoint {
    host: Host,
    pub port: u16,
}

#[derive(PartialEq, Eq, Hash)]
enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Endpoint {
    pub fn host(&self) -> String {
        match &self.host {
            Host::Ip(ip) => ip.to_string(),
            Host::Name(name) => name.clone(),
        }
    }

    pub fn is_loopback(&self) -> bool {
        matches!(self.host, Host::Ip(ip) if ip.is_loopback())
    }
}

/// The error is a cause and its remedy.
pub(super) fn parse(address: &str) -> Result<Endpoint, &'static str> {
    if address.contains('/') {
        return Err("write HOST:PORT, without a scheme or a path");
    }
    let (host, port) = address
        .rsplit_once(':')
        .filter(|_| !address.ends_with(']'))
        .ok_or("it has no port; write HOST:PORT, such as 10.0.0.1:7401")?;
    let host = parse_host(host)?;
    if matches!(host, Host::Ip(ip) if ip.is_unspecified()) {
        return Err("others cannot connect to a wildcard; give the host's own address or name");
    }
    match port.parse() {
        Ok(number) if !port.starts_with('+') => Ok(Endpoint { host, port: number }),
        _ => Err("the port must be a number up to 65535"),
    }
}

fn parse_host(host: &str) -> Result<Host, &'static str> {
    if let Some(inner) = host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        let ip: Ipv6Addr = inner
            .parse()
            .map_err(|_| "the brackets must hold an IPv6 address without a zone")?;
        return Ok(Host::Ip(ip.to_canonical()));
    }
    if host.contains(':') {
        return Err("an IPv6 address goes in brackets, such as [2001:db8::1]:7401");
    }
    if let Ok(ip) = host.parse() {
        return Ok(Host::Ip(IpAddr::V4(ip)));
    }
    let name = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
    if name == "localhost" {
        return Ok(Host::Ip(Ipv4Addr::LOCALHOST.into()));
    }
    if name.is_empty() {
        return Err("it has no host; write HOST:PORT, such as 10.0.0.1:7401");
    }
    if name.len() > 253 || !name.split('.').all(is_label) {
        return Err("a host name is ASCII letters, digits and dashes, in parts joined by dots");
    }
    let last_label = name.rsplit('.').next().unwrap_or_default();
    if last_label.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("an IPv4 address is four numbers up to 255, without leading zeros");
    }
    Ok(Host::Name(name))
}

/// Underscores are not in the DNS rules, but containers' names have them and resolve.
fn is_label(label: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    (1..=63).contains(&label.len())
        && label.bytes().all(allowed)
        && !label.starts_with('-')
        && !label.ends_with('-')
}
