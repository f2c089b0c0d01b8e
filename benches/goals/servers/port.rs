//! Loopback ports that stay ours, even while the server on them is down.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use anyhow::{Context, Result};

pub struct Port {
    pub addr: SocketAddr,
    /// The UDP port of the same number is the lock, as it is for the tests.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Result<Self> {
        let attempt = |_| {
            // Below the ephemeral range, so that the kernel never hands it to somebody else.
            let addr = SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(20_000..32_000)));
            let lock = UdpSocket::bind(addr).ok()?;
            TcpListener::bind(addr)
                .ok()
                .map(|_| Self { addr, _lock: lock })
        };
        (0..1_000).find_map(attempt).context("no free port")
    }
}
