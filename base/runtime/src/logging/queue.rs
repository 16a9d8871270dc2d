//! Hands lines to an appender's thread. When a disk or a pipe stalls, lines are dropped and counted.

use std::io::{self, Write};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use super::sinks::Sink;

const MAX_QUEUED_LINES: usize = 4096;
const MAX_LINE_BYTES: usize = 16 * 1024;
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

enum Message {
    Line(Level, String),
    Flush(SyncSender<()>),
}

#[derive(Clone)]
pub(super) struct Queue {
    sender: SyncSender<Message>,
    threshold: LevelFilter,
}

impl Queue {
    pub(super) fn start(mut sink: Box<dyn Sink>, threshold: LevelFilter) -> io::Result<Self> {
        let (sender, messages) = mpsc::sync_channel(MAX_QUEUED_LINES);
        std::thread::Builder::new().name("log".into()).spawn(move || {
            let mut failing = false;
            for message in messages {
                match message {
                    Message::Flush(done) => drop(done),
                    Message::Line(level, line) => {
                        let written = sink.write_line(level, &line).inspect_err(|_| count_dropped());
                        if let (Err(error), false) = (&written, failing) {
                            let _ = writeln!(io::stderr(), "hvdf: cannot write to a log: {error}");
                        }
                        failing = written.is_err();
                    }
                }
            }
        })?;
        Ok(Self { sender, threshold })
    }
}

fn count_dropped() {
    metrics::counter!("hvdf_log_dropped_lines_total").increment(1);
}

/// Waits, for a moment at most, until what is queued has been written.
pub(super) fn flush(queues: &[Queue]) {
    let deadline = Instant::now() + FLUSH_TIMEOUT;
    let (done, all_done) = mpsc::sync_channel(0);
    for queue in queues {
        while queue.sender.try_send(Message::Flush(done.clone())).is_err() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    drop(done);
    let _ = all_done.recv_timeout(deadline.saturating_duration_since(Instant::now()));
}

/// Takes one event, which the formatter writes in one call.
pub(super) struct EventWriter<'a>(&'a Queue, Level);

impl<'a> MakeWriter<'a> for Queue {
    type Writer = EventWriter<'a>;

    fn make_writer(&'a self) -> EventWriter<'a> {
        EventWriter(self, Level::INFO)
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> EventWriter<'a> {
        EventWriter(self, *event.level())
    }
}

impl Write for EventWriter<'_> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let Self(queue, level) = *self;
        if level <= queue.threshold && queue.sender.try_send(Message::Line(level, one_line(event))).is_err() {
            count_dropped();
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The event with its control characters escaped, in a way that JSON allows too, and cut to a bound.
fn one_line(event: &[u8]) -> String {
    let event = String::from_utf8_lossy(event);
    let mut line = String::with_capacity(event.len().min(MAX_LINE_BYTES) + 1);
    for character in event.trim_end_matches('\n').chars() {
        match character {
            _ if line.len() >= MAX_LINE_BYTES => return cut(&event, line),
            '\n' => line.push_str("\\n"),
            _ if character.is_control() => line.push_str(&format!("\\u{:04x}", u32::from(character))),
            _ => line.push(character),
        }
    }
    line + "\n"
}

/// Ends a line that is too long. A JSON event has to stay JSON, so there the values are cut instead.
fn cut(event: &str, start: String) -> String {
    const MAX_VALUE_BYTES: usize = 2048;
    let Ok(serde_json::Value::Object(mut fields)) = serde_json::from_str(event) else { return start + "…\n" };
    for value in fields.values_mut() {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        if text.len() > MAX_VALUE_BYTES {
            *value = format!("{}…", &text[..text.floor_char_boundary(MAX_VALUE_BYTES)]).into();
        }
    }
    format!("{}\n", serde_json::Value::Object(fields))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_cannot_forge_another_line() {
        assert_eq!(one_line(b"channel a\nINFO b\r\x1b[2J\n"), "channel a\\nINFO b\\u000d\\u001b[2J\n");
    }

    #[test]
    fn a_long_json_event_stays_json() {
        let event = serde_json::json!({"message": "é".repeat(MAX_LINE_BYTES), "level": "WARN"}).to_string();
        let line = one_line(event.as_bytes());
        assert!(line.len() < MAX_LINE_BYTES);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line).unwrap()["level"], "WARN");
    }
}
