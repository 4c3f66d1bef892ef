//! Ports that no other test takes.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use tokio::net::TcpSocket;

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
        Self::reserve_on(Ipv4Addr::LOCALHOST)
    }

    /// Finds a free port at this loopback address.
    pub fn reserve_on(ip: Ipv4Addr) -> Self {
        Self::first_free(|| (ip, fastrand::u16(12_000..32_000)).into())
    }

    /// Finds another loopback address at which this port is free. Linux has all of 127.0.0.0/8.
    pub fn reserve_at_new_ip(port: u16) -> Self {
        let part = || fastrand::u8(2..255);
        Self::first_free(|| ([127, part(), part(), part()], port).into())
    }

    /// Takes exactly this loopback address, if it is free.
    pub fn claim(address: SocketAddr) -> Option<Self> {
        assert!(address.ip().is_loopback());
        let _claim = UdpSocket::bind(address).ok()?;
        // It must not listen: a process that another thread is spawning may hold on to the socket
        // for a moment, and a listener would keep our own server out meanwhile.
        let probe = TcpSocket::new_v4().ok()?;
        probe.set_reuseaddr(true).and_then(|()| probe.bind(address)).ok()?;
        Some(Self { address, _claim })
    }

    fn first_free(draw: impl Fn() -> SocketAddr) -> Self {
        (0..1000).find_map(|_| Self::claim(draw())).expect("no loopback port is free")
    }

    /// The port, with its IP address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
