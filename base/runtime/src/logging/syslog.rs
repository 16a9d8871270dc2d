//! RFC 3164 messages over UDP, as Dropwizard sends them.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use tracing::Level;

use super::settings::SyslogSettings;

/// What stands before each line.
pub(super) struct Header {
    facility: usize,
    /// This machine and process.
    sender: String,
}

impl Header {
    pub(super) fn new(settings: &SyslogSettings) -> Self {
        let sender = format!("{} hvdf[{}]", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
        Self { facility: settings.facility, sender }
    }

    pub(super) fn message(&self, level: Level, line: &str) -> String {
        let severity = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let time = jiff::ZonedDateTime::now().strftime("%b %e %H:%M:%S");
        format!("<{}>{time} {}: {}", self.facility * 8 + severity, self.sender, line.trim_end())
    }
}

/// Sends each write as one datagram.
pub(super) struct Socket {
    socket: UdpSocket,
    server: SocketAddr,
}

impl Socket {
    pub(super) fn open(settings: &SyslogSettings) -> io::Result<Self> {
        // UDP gives no sign of a wrong guess, and syslog servers listen on IPv4 more often than not.
        let addresses = (settings.host.as_str(), settings.port).to_socket_addrs()?;
        let server = addresses.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
        let socket = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
        Ok(Self { socket, server })
    }
}

impl Write for Socket {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        self.socket.send_to(message, self.server)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
