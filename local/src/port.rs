//! Ports for servers that may be stopped and started again.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below the range that kernels hand to outgoing connections, which could take a port while its server is down.
const PORTS: Range<u16> = 12_000..27_000;

/// Whether a server could listen on this loopback port now.
pub fn port_is_free(port: u16) -> bool {
    let address = (Ipv4Addr::LOCALHOST, port);
    // BSD lets a loopback listener shadow one on all addresses, so binding alone does not tell.
    TcpListener::bind(address).is_ok() && TcpStream::connect(address).is_err()
}

/// A free loopback port, which no other call returns, in any process, while this process lives.
pub fn free_port() -> Result<u16> {
    let skip = RandomState::new().hash_one(()) as usize % PORTS.len();
    let reserve = |port: u16| {
        // The UDP port of the same number serves as a machine-wide lock that the kernel releases.
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
        TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err().then(|| std::mem::forget(lock))
    };
    let port = PORTS.cycle().skip(skip).take(PORTS.len()).find(|&port| reserve(port).is_some());
    port.with_context(|| format!("no port from {} to {} is free on 127.0.0.1", PORTS.start, PORTS.end))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_given_out_once_and_can_be_listened_on() {
        let ports: std::collections::HashSet<u16> = (0..50).map(|_| free_port().unwrap()).collect();
        assert_eq!(ports.len(), 50);
        let port = free_port().unwrap();
        let _listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        assert!(!port_is_free(port));
    }
}
