//! Ports for servers that may be stopped and started again.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, TcpStream, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result};

/// Below the range that kernels hand to outgoing connections, which could take a port while its server is down.
const PORTS: Range<u16> = 12_000..27_000;

/// Whether nothing listens on this loopback port.
pub fn port_is_free(port: u16) -> bool {
    // A trial listener could linger in a child that another thread is just starting, and block the real one.
    TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err()
}

/// A free loopback port, which no other call returns, in any process, while this process lives.
pub fn free_port() -> Result<u16> {
    let skip = RandomState::new().hash_one(()) as usize % PORTS.len();
    let port = PORTS.cycle().skip(skip).take(PORTS.len()).find(|&port| reserve(port));
    port.with_context(|| format!("no port from {} to {} is free on 127.0.0.1", PORTS.start, PORTS.end))
}

/// `port` if it is free, and else as [`free_port`].
pub fn port_or_free(port: u16) -> Result<u16> {
    if reserve(port) { Ok(port) } else { free_port() }
}

/// The UDP port of the same number serves as a machine-wide lock, which the kernel releases.
fn reserve(port: u16) -> bool {
    let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, port));
    lock.ok().filter(|_| port_is_free(port)).map(std::mem::forget).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_given_out_once_and_can_be_listened_on() {
        let ports: std::collections::HashSet<u16> = (0..50).map(|_| free_port().unwrap()).collect();
        assert_eq!(ports.len(), 50);
        let port = free_port().unwrap();
        let _listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        assert!(!port_is_free(port));
        assert_ne!(port_or_free(port).unwrap(), port);
    }
}
