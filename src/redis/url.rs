//! Reads a Redis URL. The `url` crate cannot, since it takes no list of hosts.
//!
//! ```text
//! redis[s][+sentinel|+cluster]://[user][:password]@host[:port][,host...][/service][/db][?options]
//! ```

use std::time::Duration;

use percent_encoding::percent_decode_str;
use redis::{RedisConnectionInfo, TlsCertificates};

use super::deployment::{Deployment, HostPort, Topology};

/// What is wrong with a Redis URL. No message repeats any part of it, since it may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error(
        "it must start with redis:// or rediss://, with +sentinel or +cluster before the colon if \
         need be"
    )]
    Scheme,
    #[error("it has no valid host and port")]
    Address,
    #[error("its ca_file cannot be read: {0}")]
    CaFile(#[source] std::io::Error),
    #[error("its only options are sentinel_username, sentinel_password and, with rediss, ca_file")]
    UnknownOption,
    #[error("it must name the Sentinel service, as in redis+sentinel://host/mymaster")]
    NoService,
    #[error("its path must be a database number")]
    Database,
}

#[derive(Default)]
struct Options {
    sentinel_login: RedisConnectionInfo,
    root_cert: Option<Vec<u8>>,
}

pub fn parse(url: &str, connect_timeout: Duration) -> Result<Deployment, UrlError> {
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let (transport, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
    if !matches!(transport, "redis" | "rediss") || !matches!(kind, "" | "sentinel" | "cluster") {
        return Err(UrlError::Scheme);
    }
    let uses_tls = transport == "rediss";
    let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let mut path = rest.split_terminator('/');

    let default_port = if kind == "sentinel" { 26379 } else { 6379 };
    let mut addresses = Vec::new();
    for host in path.next().unwrap_or_default().split(',') {
        addresses.push(parse_address(host, default_port).ok_or(UrlError::Address)?);
    }
    if kind.is_empty() && addresses.len() > 1 {
        return Err(UrlError::Address);
    }

    let options = parse_options(query, uses_tls)?;
    let topology = match kind {
        "sentinel" => Topology::Sentinel {
            service: decode(path.next().ok_or(UrlError::NoService)?),
            login: options.sentinel_login,
        },
        "cluster" => Topology::Cluster,
        _ => Topology::Single,
    };
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let mut login = with_login(
        RedisConnectionInfo::default(),
        &decode(user),
        &decode(password),
    );
    if let Some(number) = path.next() {
        login = login.set_db(number.parse().map_err(|_| UrlError::Database)?);
    }
    let tls = uses_tls.then_some(TlsCertificates {
        client_tls: None,
        root_cert: options.root_cert,
    });
    Ok(Deployment {
        topology,
        addresses,
        login,
        tls,
        connect_timeout,
    })
}

fn parse_options(query: &str, uses_tls: bool) -> Result<Options, UrlError> {
    let mut options = Options::default();
    for pair in query.split_terminator('&') {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let value = decode(value);
        match name {
            "sentinel_username" => {
                options.sentinel_login = with_login(options.sentinel_login, &value, "")
            }
            "sentinel_password" => {
                options.sentinel_login = with_login(options.sentinel_login, "", &value)
            }
            "ca_file" if uses_tls => {
                options.root_cert = Some(std::fs::read(value).map_err(UrlError::CaFile)?)
            }
            _ => return Err(UrlError::UnknownOption),
        }
    }
    Ok(options)
}

fn parse_address(text: &str, default_port: u16) -> Option<HostPort> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, default_port),
    };
    url::Host::parse(host).ok()?;
    Some((host.trim_matches(['[', ']']).to_owned(), port))
}

/// An empty user or password leaves that part as it is.
fn with_login(mut login: RedisConnectionInfo, user: &str, password: &str) -> RedisConnectionInfo {
    if !user.is_empty() {
        login = login.set_username(user);
    }
    if !password.is_empty() {
        login = login.set_password(password);
    }
    login
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
