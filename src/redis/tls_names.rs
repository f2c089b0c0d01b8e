//! Checks a node that is announced by its address against the name in the URL.
//!
//! A cluster and Sentinel announce addresses, while managed services issue one certificate for
//! their name.

use std::net::{IpAddr, SocketAddr};

use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::Connect;
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    Pipeline, RedisFuture, RedisResult, Value,
};

/// Connects as announced. If the certificate is not for that address, it must be for one of
/// `names`.
pub async fn connect(
    info: ConnectionInfo,
    config: AsyncConnectionConfig,
    names: &[String],
) -> RedisResult<MultiplexedConnection> {
    let name_mismatch = match Client::open(info.clone())?
        .get_multiplexed_async_connection_with_config(&config)
        .await
    {
        Err(error) if crate::telemetry::with_causes(&error).contains("not valid for name") => error,
        outcome => return outcome,
    };
    let ConnectionAddr::TcpTls {
        host,
        port,
        insecure,
        tls_params,
    } = info.addr().clone()
    else {
        return Err(name_mismatch);
    };
    let Ok(address) = host.parse() else {
        return Err(name_mismatch);
    };
    if names.is_empty() {
        return Err(name_mismatch);
    }
    let connect_as = |name: &String| {
        let addr = ConnectionAddr::TcpTls {
            host: name.clone(),
            port,
            insecure,
            tls_params: tls_params.clone(),
        };
        let info = info.clone().set_addr(addr);
        let config = config.clone().set_dns_resolver(FixedResolver(address));
        async move {
            Client::open(info)?
                .get_multiplexed_async_connection_with_config(&config)
                .await
        }
        .boxed()
    };
    select_ok(names.iter().map(connect_as))
        .await
        .map(|(connection, _)| connection)
}

/// Resolves every name to one address.
struct FixedResolver(IpAddr);

impl AsyncDNSResolver for FixedResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let only: Box<dyn Iterator<Item = SocketAddr> + Send> =
            Box::new(std::iter::once(SocketAddr::new(self.0, port)));
        std::future::ready(Ok(only)).boxed()
    }
}

/// The seeds' names. The cluster client gives a connection's constructor nothing of ours, and a
/// process has one Redis.
pub static CLUSTER_NAMES: std::sync::OnceLock<Vec<String>> = std::sync::OnceLock::new();

#[derive(Clone)]
pub struct ClusterNode(MultiplexedConnection);

impl Connect for ClusterNode {
    fn connect_with_config<'a, T: IntoConnectionInfo + Send + 'a>(
        info: T,
        config: AsyncConnectionConfig,
    ) -> RedisFuture<'a, Self> {
        let names = CLUSTER_NAMES.get().map_or(&[][..], Vec::as_slice);
        async move {
            connect(info.into_connection_info()?, config, names)
                .await
                .map(Self)
        }
        .boxed()
    }
}

impl ConnectionLike for ClusterNode {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        self.0.req_packed_command(command)
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.0.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.0.get_db()
    }
}
