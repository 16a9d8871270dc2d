//! Hands lines to an appender's thread, through `tracing-appender`'s queue.
//!
//! A line is dropped and counted when the queue is full, or when it cannot be written.

use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Context;
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::fmt::MakeWriter;

use super::archive::LogFile;
use super::line::one_line;
use super::settings::{Appender, ConsoleSettings, Destination, Stream};
use super::syslog::{self, Header};

const MAX_QUEUED_LINES: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

pub(super) struct Queue {
    lines: NonBlocking,
    threshold: LevelFilter,
    syslog_header: Option<Header>,
    /// How many of the lines that found the queue full are in the metric.
    counted_drops: AtomicUsize,
}

impl Queue {
    pub(super) fn start(appender: &Appender) -> anyhow::Result<(Self, WorkerGuard)> {
        let output = Output { destination: open(&appender.destination)?, is_failing: false };
        let builder = NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED_LINES).lossy(true);
        let (lines, guard) = builder.thread_name("log").finish(output);
        let syslog_header = match &appender.destination {
            Destination::Syslog(settings) => Some(Header::new(settings)),
            _ => None,
        };
        Ok((Self { lines, threshold: appender.lines.threshold, syslog_header, counted_drops: 0.into() }, guard))
    }

    fn push(&self, level: Level, mut line: String) -> io::Result<()> {
        if let Some(header) = &self.syslog_header {
            line = header.message(level, &line);
        }
        self.lines.clone().write_all(line.as_bytes())?;
        let drops = self.lines.error_counter().dropped_lines();
        let counted = self.counted_drops.fetch_max(drops, Ordering::Relaxed);
        if drops > counted {
            count_dropped(drops - counted);
        }
        Ok(())
    }
}

fn open(destination: &Destination) -> anyhow::Result<Box<dyn Write + Send>> {
    Ok(match destination {
        Destination::Console(ConsoleSettings { target: Stream::Stdout }) => Box::new(io::stdout()),
        Destination::Console(ConsoleSettings { target: Stream::Stderr }) => Box::new(io::stderr()),
        Destination::File(file) => {
            let path = &file.current_log_filename;
            let failure = || format!("logging.appenders: cannot write to {}", path.display());
            Box::new(LogFile::open(path, file.rotation()).with_context(failure)?)
        }
        Destination::Syslog(server) => {
            let failure =
                || format!("logging.appenders: cannot reach the syslog server {}:{}", server.host, server.port);
            Box::new(syslog::Socket::open(server).with_context(failure)?)
        }
    })
}

fn count_dropped(lines: usize) {
    metrics::counter!("hvdf_log_dropped_lines_total").increment(lines as u64);
}

/// Waits, for a moment at most, until what is queued has been written.
pub(super) fn flush(guards: Vec<WorkerGuard>) {
    // On a thread, since a guard whose queue is stuck prints to standard output, which may be what is stuck.
    let (done, is_done) = mpsc::channel::<()>();
    let _ = std::thread::Builder::new().spawn(move || drop((guards, done)));
    let _ = is_done.recv_timeout(FLUSH_TIMEOUT);
}

/// Reports the failed writes that the queue's thread would pass over in silence.
struct Output {
    destination: Box<dyn Write + Send>,
    is_failing: bool,
}

impl Write for Output {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let written = self.destination.write_all(line);
        if let Err(error) = &written {
            count_dropped(1);
            if !self.is_failing {
                let _ = writeln!(io::stderr(), "hvdf: cannot write to a log: {error}");
            }
        }
        self.is_failing = written.is_err();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.destination.flush()
    }
}

/// Takes one event, which the formatter writes in one call.
pub(super) struct EventWriter<'a> {
    queue: &'a Queue,
    level: Level,
}

impl<'a> MakeWriter<'a> for Queue {
    type Writer = EventWriter<'a>;

    fn make_writer(&'a self) -> EventWriter<'a> {
        EventWriter { queue: self, level: Level::INFO }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> EventWriter<'a> {
        EventWriter { queue: self, level: *event.level() }
    }
}

impl Write for EventWriter<'_> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        if self.level <= self.queue.threshold {
            self.queue.push(self.level, one_line(event))?;
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
