//! Where an appender's lines go: the console, a file or a syslog server.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};

use anyhow::Context;
use tracing::Level;

use super::archive::LogFile;
use crate::settings::logging::Sink as Settings;

pub(super) trait Sink: Send {
    /// Writes a line, which has its line break.
    fn write_line(&mut self, level: Level, line: &str) -> io::Result<()>;
}

pub(super) fn open(settings: &Settings) -> anyhow::Result<Box<dyn Sink>> {
    Ok(match settings {
        Settings::Console { stdout: true } => Box::new(Console(io::stdout())),
        Settings::Console { stdout: false } => Box::new(Console(io::stderr())),
        Settings::File { path, rotation } => Box::new(
            LogFile::open(path, rotation.clone())
                .with_context(|| format!("logging.appenders: cannot write to {}", path.display()))?,
        ),
        Settings::Syslog { host, port, facility } => Box::new(
            Syslog::open(host, *port, *facility)
                .with_context(|| format!("logging.appenders: cannot reach the syslog server {host}:{port}"))?,
        ),
    })
}

struct Console<W>(W);

impl<W: Write + Send> Sink for Console<W> {
    fn write_line(&mut self, _: Level, line: &str) -> io::Result<()> {
        self.0.write_all(line.as_bytes())
    }
}

impl Sink for LogFile {
    fn write_line(&mut self, _: Level, line: &str) -> io::Result<()> {
        self.append(line, jiff::Timestamp::now())
    }
}

/// RFC 3164 messages over UDP, as Dropwizard sends them.
struct Syslog {
    socket: UdpSocket,
    server: SocketAddr,
    facility: usize,
    /// This machine and process.
    sender: String,
}

impl Syslog {
    fn open(host: &str, port: u16, facility: usize) -> io::Result<Self> {
        // UDP gives no sign of a wrong guess, and syslog servers listen on IPv4 more often than not.
        let server = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
        let socket = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" })?;
        let sender = format!("{} hvdf[{}]", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
        Ok(Self { socket, server, facility, sender })
    }
}

impl Sink for Syslog {
    fn write_line(&mut self, level: Level, line: &str) -> io::Result<()> {
        let severity = match level {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let time = jiff::ZonedDateTime::now().strftime("%b %e %H:%M:%S");
        let message = format!("<{}>{time} {}: {}", self.facility * 8 + severity, self.sender, line.trim_end());
        self.socket.send_to(message.as_bytes(), self.server).map(drop)
    }
}
