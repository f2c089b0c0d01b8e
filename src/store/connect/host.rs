//! One of a URL's hosts, and how a connection to it is opened.

use std::net::IpAddr;

use futures_util::TryFutureExt;
use rustls::pki_types::pem;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::Url;

use super::tls::{TlsSettings, is_inline_pem};
use super::tunnel::Tunnel;
use super::url::{Parameters, bad_port, bad_url};
use crate::store::Result;

/// sqlx reads these as libpq does.
const PASSED_ON: [&str; 5] = ["user", "password", "dbname", "options", "application_name"];

pub struct Host {
    /// For messages.
    pub address: String,
    options: PgConnectOptions,
    tunnel: Option<Tunnel>,
}

impl Host {
    /// Pairs the lists in `host`, `hostaddr` and `port`. Returns at least one.
    pub fn read_all(parameters: &Parameters) -> Result<Vec<Self>> {
        let list = |name| match parameters.setting(name) {
            Some(list) => list.split(',').map(String::from).collect(),
            None => Vec::new(),
        };
        let names = list("host");
        let addresses = list("hostaddr");
        let mut ports = list("port");
        let count = names.len().max(addresses.len()).max(1);
        if let [port] = &ports[..] {
            ports = vec![port.clone(); count];
        }
        for (name, list) in [("host", &names), ("hostaddr", &addresses), ("port", &ports)] {
            if !list.is_empty() && list.len() != count {
                return Err(bad_url(format!(
                    "it has {count} hosts, and {} entries in {name}",
                    list.len()
                )));
            }
        }
        let tls = TlsSettings::read(parameters)?;
        let read = |index| {
            let [name, address, port] = [&names, &addresses, &ports].map(|list| entry(list, index));
            Self::read(parameters, &tls, name.or(address), address, port)
        };
        (0..count).map(read).collect()
    }

    fn read(
        parameters: &Parameters,
        tls: &TlsSettings,
        name: Option<&str>,
        address: Option<&str>,
        port: Option<&str>,
    ) -> Result<Self> {
        if port.is_some_and(|port| port.parse::<u16>().is_err()) {
            return Err(bad_port());
        }
        if address.is_some_and(|address| address.parse::<IpAddr>().is_err()) {
            return Err(bad_url("its hostaddr is not an IP address"));
        }
        let options = sqlx_options(
            parameters,
            [("host", name), ("hostaddr", address), ("port", port)],
        )?;
        let name = name.unwrap_or(options.get_host()).to_owned();
        let port = options.get_port();
        let mut tunnel = None;
        let options = if name.starts_with('/') {
            if tls.requires_channel_binding {
                return Err(bad_url(
                    "channel_binding=require needs TLS, which a Unix socket lacks, so remove it",
                ));
            }
            // libpq pays no heed to `sslmode` on a socket.
            options.ssl_mode(PgSslMode::Disable)
        } else if tls.is_beyond_sqlx() {
            let host = name.trim_matches(['[', ']']);
            tunnel = Some(Tunnel {
                host: host.into(),
                address: address.unwrap_or(host).into(),
                port,
                tls: tls.clone(),
            });
            options
        } else {
            with_tls(options, tls)
        };
        Ok(Self {
            address: parameters.quote(&format!("{name}:{port}")),
            options,
            tunnel,
        })
    }

    /// Has `open` make one connection with the options that it is given.
    pub async fn connect<T, Opening: Future<Output = sqlx::Result<T>>>(
        &self,
        open: impl FnOnce(PgConnectOptions) -> Opening,
    ) -> Result<T> {
        let open = |options| open(options).map_err(without_secrets);
        match &self.tunnel {
            Some(tunnel) => Box::pin(tunnel.connect(&self.options, open)).await,
            None => Ok(open(self.options.clone()).await?),
        }
    }
}

/// sqlx quotes the character of a password that SCRAM forbids, and the line of PEM that it cannot
/// read, which may be a whole private key.
fn without_secrets(error: sqlx::Error) -> sqlx::Error {
    let reason = match &error {
        sqlx::Error::Configuration(cause) if cause.to_string().contains("saslprep") => {
            "the user or the password has a character that SCRAM does not allow"
        }
        sqlx::Error::Configuration(_) => "sslkey is not unencrypted PEM of the right kind",
        sqlx::Error::Tls(cause) if cause.is::<pem::Error>() => "sslcert is not PEM",
        _ => return error,
    };
    sqlx::Error::Configuration(reason.into())
}

/// An empty entry stands for the default.
fn entry(list: &[String], index: usize) -> Option<&str> {
    let entry = list.get(index)?;
    Some(entry.as_str()).filter(|entry| !entry.is_empty())
}

/// They are made from a URL, since only then does sqlx look the host up in the password file.
fn sqlx_options(
    parameters: &Parameters,
    location: [(&str, Option<&str>); 3],
) -> Result<PgConnectOptions> {
    let location = location
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)));
    let passed_on = parameters
        .pairs
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .filter(|(name, _)| PASSED_ON.contains(name));
    let url = Url::parse_with_params("postgres:///", location.chain(passed_on))
        .map_err(|error| bad_url(error.to_string()))?;
    let mut options = PgConnectOptions::from_url(&url)?;
    if options.get_application_name().is_none() {
        let fallback = parameters.get("fallback_application_name");
        options = options.application_name(fallback.unwrap_or("keyward"));
    }
    Ok(options
        .extra_float_digits(None)
        .statement_cache_capacity(0)
        .disable_statement_logging())
}

fn with_tls(options: PgConnectOptions, tls: &TlsSettings) -> PgConnectOptions {
    // Or sqlx would take `PGSSLROOTCERT=system` for the name of a file.
    let mut options = options
        .ssl_mode(tls.mode)
        .ssl_root_cert_from_pem(Vec::new());
    options = match &tls.client_cert {
        Some(pem) if is_inline_pem(pem) => options.ssl_client_cert_from_pem(pem),
        Some(file) => options.ssl_client_cert(file),
        None => options,
    };
    match &tls.client_key {
        Some(pem) if is_inline_pem(pem) => options.ssl_client_key_from_pem(pem),
        Some(file) => options.ssl_client_key(file),
        None => options,
    }
}
