//! Opens a listening socket, which during Envoy's hot restart two processes share.

use std::io;

use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 1_024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PortSharing {
    None,
    /// Nobody may have the port yet, and a later process may join.
    WithSuccessor,
    /// As does this one.
    WithPredecessor,
}

pub async fn bind(addr: &str, sharing: PortSharing) -> io::Result<TcpListener> {
    let addr = match sharing {
        PortSharing::None => return TcpListener::bind(addr).await,
        // Binding alone first shows that no unrelated process is sharing the port.
        PortSharing::WithSuccessor => TcpListener::bind(addr).await?.local_addr()?,
        PortSharing::WithPredecessor => {
            let mut found = tokio::net::lookup_host(addr).await?;
            found.next().ok_or(io::ErrorKind::AddrNotAvailable)?
        }
    };
    let socket = if addr.is_ipv4() {
        TcpSocket::new_v4()?
    } else {
        TcpSocket::new_v6()?
    };
    socket.set_reuseaddr(true)?;
    socket.set_reuseport(true)?;
    socket.bind(addr)?;
    socket.listen(BACKLOG)
}
