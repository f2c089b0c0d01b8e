//! Loopback ports that stay a test's own, even while the server on them is down.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use tokio::net::TcpSocket;

pub struct Port {
    pub addr: SocketAddr,
    /// The UDP port of the same number is the lock. It holds across processes and dies with its
    /// owner.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        // Below the ephemeral range, so that the kernel never hands one of these to somebody else.
        (0..1000)
            .find_map(|_| Self::try_reserve(rand::random_range(20_000..32_000)))
            .expect("no free port")
    }

    fn try_reserve(port: u16) -> Option<Self> {
        let addr = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let lock = UdpSocket::bind(addr).ok()?;
        // The probe never listens, so a copy of it in a half-spawned child cannot block the real
        // server.
        let probe = TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        probe.bind(addr).ok()?;
        Some(Self { addr, _lock: lock })
    }
}
