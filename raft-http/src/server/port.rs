//! The listening socket.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket, TcpStream};

use crate::text::invalid;

const BACKLOG: u32 = 4096;

/// Dropping it frees the port, and callers are refused from then on.
pub(crate) struct Port(TcpListener);

impl Port {
    /// Listens on the first of a name's addresses that this machine has.
    pub fn open(addresses: &[SocketAddr]) -> io::Result<Self> {
        let mut failure = invalid("the name has no address");
        for address in addresses {
            match listen(*address) {
                // Going on to the name's next address would put two nodes behind one name.
                Err(error) if error.kind() != io::ErrorKind::AddrInUse => failure = error,
                settled => return settled.map(Self),
            }
        }
        Err(failure)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub async fn accept(&self) -> io::Result<TcpStream> {
        Ok(self.0.accept().await?.0)
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

#[cfg(target_os = "linux")]
impl Drop for Port {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the socket.
        let _ = rustix::net::shutdown(&self.0, rustix::net::Shutdown::Read);
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[tokio::test]
    async fn the_port_is_free_though_a_child_process_still_shares_the_socket() {
        // An address that no other test uses, so that nothing takes the port in between.
        let port = Port::open(&[([127, 0, 0, 79], 0).into()]).unwrap();
        let address = port.local_addr().unwrap();
        let _the_childs = port.0.as_fd().try_clone_to_owned().unwrap();
        drop(port);
        let refusal = TcpStream::connect(address).await.unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::ConnectionRefused);
        Port::open(&[address]).unwrap();
    }
}
