//! Reads a Redis URL, and connects to what it names.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates,
};

use super::named::{self, CLUSTER_NAMES, ClusterNode};

const CONNECT_DEADLINE: Duration = Duration::from_secs(1);

type Address = (String, u16);

/// What is wrong with a Redis URL. No message repeats any part of it, since it may hold a password.
#[derive(Debug, thiserror::Error)]
pub enum UrlError {
    #[error(
        "it must start with redis:// or rediss://, with +sentinel or +cluster before the colon if need be"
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

enum Topology {
    Single,
    Sentinel {
        service: String,
        login: RedisConnectionInfo,
    },
    Cluster,
}

/// It has no `Debug`, since it holds passwords.
pub struct Target {
    topology: Topology,
    addresses: Vec<Address>,
    login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

#[derive(Clone)]
pub enum Connection {
    Node(MultiplexedConnection, Address),
    Cluster(ClusterConnection<ClusterNode>),
}

impl Connection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Node(node, _) => command.query_async(&mut node.clone()).await,
            Self::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }
}

impl Target {
    /// `redis[s][+sentinel|+cluster]://[user][:password]@host[:port][,host...][/service][/db][?options]`. The `url`
    /// crate takes no list of hosts.
    pub fn parse(url: &str) -> Result<Self, UrlError> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let (transport, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        if !matches!(
            (transport, kind),
            ("redis" | "rediss", "" | "sentinel" | "cluster")
        ) {
            return Err(UrlError::Scheme);
        }
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut path = rest.split_terminator('/');
        let default_port = if kind == "sentinel" { 26379 } else { 6379 };
        let addresses = path
            .next()
            .unwrap_or_default()
            .split(',')
            .map(|host| address(host, default_port))
            .collect::<Option<Vec<_>>>();
        let addresses = addresses
            .filter(|all| all.len() == 1 || !kind.is_empty())
            .ok_or(UrlError::Address)?;

        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let mut login = with_login(
            RedisConnectionInfo::default(),
            &decode(user),
            &decode(password),
        );
        let (mut sentinel_login, mut root_cert) = (RedisConnectionInfo::default(), None);
        for (name, value) in query
            .split_terminator('&')
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        {
            match name {
                "sentinel_username" => {
                    sentinel_login = with_login(sentinel_login, &decode(value), "")
                }
                "sentinel_password" => {
                    sentinel_login = with_login(sentinel_login, "", &decode(value))
                }
                "ca_file" if transport == "rediss" => {
                    root_cert = Some(std::fs::read(decode(value)).map_err(UrlError::CaFile)?);
                }
                _ => {
                    return Err(UrlError::UnknownOption);
                }
            }
        }
        let topology = match kind {
            "sentinel" => {
                let service = decode(path.next().ok_or(UrlError::NoService)?);
                Topology::Sentinel {
                    service,
                    login: sentinel_login,
                }
            }
            "cluster" => Topology::Cluster,
            _ => Topology::Single,
        };
        if let Some(number) = path.next() {
            login = login.set_db(number.parse().map_err(|_| UrlError::Database)?);
        }
        let tls = (transport == "rediss").then_some(TlsCertificates {
            client_tls: None,
            root_cert,
        });
        Ok(Self {
            topology,
            addresses,
            login,
            tls,
        })
    }

    pub fn is_cluster(&self) -> bool {
        matches!(self.topology, Topology::Cluster)
    }

    pub fn describe(&self) -> String {
        self.addresses
            .iter()
            .map(|(host, port)| format!("{host}:{port}"))
            .collect::<Vec<_>>()
            .join(",")
    }

    fn info(
        &self,
        (host, port): Address,
        login: &RedisConnectionInfo,
    ) -> RedisResult<ConnectionInfo> {
        let addr = match self.tls {
            Some(_) => ConnectionAddr::TcpTls {
                host,
                port,
                insecure: false,
                tls_params: None,
            },
            None => ConnectionAddr::Tcp(host, port),
        };
        Ok(addr
            .into_connection_info()?
            .set_redis_settings(login.clone())
            .set_tcp_settings(TcpSettings::default().set_nodelay(true)))
    }

    async fn node(&self, address: Address, login: &RedisConnectionInfo) -> RedisResult<Connection> {
        let info = self.info(address.clone(), login)?;
        let client = match self.tls.clone() {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_DEADLINE))
            .set_response_timeout(None);
        let connection =
            named::connect(client.get_connection_info().clone(), config, &self.names()).await?;
        Ok(Connection::Node(connection, address))
    }

    /// The hosts of the URL that are no addresses.
    fn names(&self) -> Vec<String> {
        let hosts = self.addresses.iter().map(|(host, _)| host);
        hosts
            .filter(|host| host.parse::<std::net::IpAddr>().is_err())
            .cloned()
            .collect()
    }

    /// Where writes go now. Only Sentinel can change that.
    async fn primary(&self) -> RedisResult<Address> {
        let Topology::Sentinel { service, login } = &self.topology else {
            return Ok(self.addresses[0].clone());
        };
        let ask = |address: &Address| {
            let connecting = self.node(address.clone(), login);
            Box::pin(async move {
                let question = redis::cmd("SENTINEL")
                    .arg("GET-MASTER-ADDR-BY-NAME")
                    .arg(service)
                    .clone();
                let primary = connecting
                    .await?
                    .query::<Option<Address>>(&question)
                    .await?;
                primary.ok_or(
                    (
                        ErrorKind::MasterNameNotFoundBySentinel,
                        "Sentinel knows no such service",
                    )
                        .into(),
                )
            })
        };
        futures_util::future::select_ok(self.addresses.iter().map(ask))
            .await
            .map(|(primary, _)| primary)
    }

    /// Whether Sentinel has named another primary. The old one may go on taking writes for a while.
    pub async fn has_moved_from(&self, connection: &Connection) -> bool {
        let Connection::Node(_, address) = connection else {
            return false;
        };
        matches!(tokio::time::timeout(CONNECT_DEADLINE, self.primary()).await, Ok(Ok(primary)) if primary != *address)
    }

    pub async fn connect(&self) -> RedisResult<Connection> {
        if !self.is_cluster() {
            return self.node(self.primary().await?, &self.login).await;
        }
        let seeds = self
            .addresses
            .iter()
            .map(|address| self.info(address.clone(), &self.login))
            .collect::<RedisResult<Vec<_>>>()?;
        // Retries are for following MOVED and ASK.
        let mut builder = ClusterClientBuilder::new(seeds)
            .retries(2)
            .connection_timeout(CONNECT_DEADLINE);
        builder = builder.tcp_settings(TcpSettings::default().set_nodelay(true));
        if let Some(certificates) = self.tls.clone() {
            builder = builder.certs(certificates);
        }
        CLUSTER_NAMES.get_or_init(|| self.names());
        Ok(Connection::Cluster(
            builder.build()?.get_async_generic_connection().await?,
        ))
    }

    /// Connects to each primary that a cluster announces. Its client keeps to itself why one cannot be reached.
    pub async fn check_primaries(&self) -> RedisResult<()> {
        let seeds = self
            .addresses
            .iter()
            .map(|address| Box::pin(self.node(address.clone(), &self.login)));
        let (seed, _) = futures_util::future::select_ok(seeds).await?;
        let ranges: Vec<Vec<redis::Value>> = seed.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let mut primaries = std::collections::BTreeSet::new();
        for range in ranges {
            if let Some([host, port, ..]) = range.get(2).and_then(redis::Value::as_sequence) {
                primaries.insert((
                    String::from_redis_value_ref(host).unwrap_or_default(),
                    u16::from_redis_value_ref(port)?,
                ));
            }
        }
        for primary in primaries.into_iter().filter(|(host, _)| !host.is_empty()) {
            self.node(primary, &self.login).await?;
        }
        Ok(())
    }
}

fn with_login(mut login: RedisConnectionInfo, user: &str, password: &str) -> RedisConnectionInfo {
    if !user.is_empty() {
        login = login.set_username(user);
    }
    if password.is_empty() {
        login
    } else {
        login.set_password(password)
    }
}

fn address(text: &str, default_port: u16) -> Option<Address> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, port.parse().ok()?),
        _ => (text, default_port),
    };
    url::Host::parse(host)
        .ok()
        .map(|_| (host.trim_matches(['[', ']']).to_owned(), port))
}
