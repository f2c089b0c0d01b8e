//! Connects to one Redis server, to the primary that Sentinel names, or to a cluster.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisResult, TlsCertificates,
};

use super::tls_names::{self, CLUSTER_NAMES, ClusterNode};

pub type HostPort = (String, u16);

pub enum Topology {
    Single,
    Sentinel {
        service: String,
        login: RedisConnectionInfo,
    },
    Cluster,
}

/// It has no `Debug`, since it holds passwords.
pub struct Deployment {
    pub topology: Topology,
    pub addresses: Vec<HostPort>,
    pub login: RedisConnectionInfo,
    pub tls: Option<TlsCertificates>,
    /// For one node.
    pub connect_timeout: Duration,
}

#[derive(Clone)]
pub enum RedisConnection {
    Node(MultiplexedConnection, HostPort),
    Cluster(ClusterConnection<ClusterNode>),
}

impl RedisConnection {
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Node(node, _) => command.query_async(&mut node.clone()).await,
            Self::Cluster(cluster) => command.query_async(&mut cluster.clone()).await,
        }
    }
}

impl Deployment {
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
        (host, port): HostPort,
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

    async fn connect_node(
        &self,
        address: HostPort,
        login: &RedisConnectionInfo,
    ) -> RedisResult<RedisConnection> {
        let info = self.info(address.clone(), login)?;
        let client = match self.tls.clone() {
            Some(certificates) => Client::build_with_tls(info, certificates)?,
            None => Client::open(info)?,
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(self.connect_timeout))
            .set_response_timeout(None);
        let connection = tls_names::connect(
            client.get_connection_info().clone(),
            config,
            &self.host_names(),
        )
        .await?;
        Ok(RedisConnection::Node(connection, address))
    }

    /// The host names in the URL, without its IP addresses.
    fn host_names(&self) -> Vec<String> {
        let hosts = self.addresses.iter().map(|(host, _)| host);
        hosts
            .filter(|host| host.parse::<std::net::IpAddr>().is_err())
            .cloned()
            .collect()
    }

    /// Where writes go now. Only Sentinel can change that.
    async fn find_primary(&self) -> RedisResult<HostPort> {
        let Topology::Sentinel { service, login } = &self.topology else {
            return Ok(self.addresses[0].clone());
        };
        let ask = |address: &HostPort| {
            let connecting = self.connect_node(address.clone(), login);
            Box::pin(async move {
                let question = redis::cmd("SENTINEL")
                    .arg("GET-MASTER-ADDR-BY-NAME")
                    .arg(service)
                    .clone();
                let primary = connecting
                    .await?
                    .query::<Option<HostPort>>(&question)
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
    pub async fn has_moved_from(&self, connection: &RedisConnection) -> bool {
        let RedisConnection::Node(_, address) = connection else {
            return false;
        };
        let answer = tokio::time::timeout(self.connect_timeout, self.find_primary()).await;
        matches!(answer, Ok(Ok(primary)) if primary != *address)
    }

    pub async fn connect(&self) -> RedisResult<RedisConnection> {
        if !self.is_cluster() {
            return self
                .connect_node(self.find_primary().await?, &self.login)
                .await;
        }
        let seeds = self
            .addresses
            .iter()
            .map(|address| self.info(address.clone(), &self.login))
            .collect::<RedisResult<Vec<_>>>()?;
        // Retries are for following MOVED and ASK.
        let mut builder = ClusterClientBuilder::new(seeds)
            .retries(2)
            .connection_timeout(self.connect_timeout);
        builder = builder.tcp_settings(TcpSettings::default().set_nodelay(true));
        if let Some(certificates) = self.tls.clone() {
            builder = builder.certs(certificates);
        }
        CLUSTER_NAMES.get_or_init(|| self.host_names());
        Ok(RedisConnection::Cluster(
            builder.build()?.get_async_generic_connection().await?,
        ))
    }

    /// Connects to each primary that a cluster announces. Its client keeps to itself why one cannot
    /// be reached.
    pub async fn check_primaries(&self) -> RedisResult<()> {
        let seeds = self
            .addresses
            .iter()
            .map(|address| Box::pin(self.connect_node(address.clone(), &self.login)));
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
            self.connect_node(primary, &self.login).await?;
        }
        Ok(())
    }
}
