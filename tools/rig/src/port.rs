//! Ports that no other test takes.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

/// A loopback TCP port that stays ours while its server is down.
///
/// It lies below the range that the system gives to outgoing connections, and other rigs, in any
/// process, skip it because we hold the UDP port of the same number.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _claim: UdpSocket,
}

impl Port {
    /// Finds a free port.
    pub fn reserve() -> Self {
        let claim = |_| {
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(12_000..32_000)));
            let _claim = UdpSocket::bind(address).ok()?;
            // A process that another thread is spawning may hold on to this listener for a moment,
            // which is over long before a server of ours has started.
            TcpListener::bind(address).ok()?;
            Some(Self { address, _claim })
        };
        (0..1000).find_map(claim).expect("no loopback port is free")
    }

    /// The port, with its IP address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
