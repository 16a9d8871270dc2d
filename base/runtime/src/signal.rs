//! SIGTERM and Ctrl-C. After either, the process is gone within 15 seconds, whatever hangs.

use std::io::{self, Write};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

const EXIT_DEADLINE: Duration = Duration::from_secs(14);

/// Tells when the process has been asked to stop.
#[derive(Debug, Clone)]
pub struct StopSignal(CancellationToken);

impl StopSignal {
    /// Takes over SIGTERM and SIGINT. It needs a Tokio runtime.
    pub fn listen() -> io::Result<Self> {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let asked = CancellationToken::new();
        let signal = Self(asked.clone());
        tokio::spawn(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            asked.cancel();
            // A thread, since a library call that hangs may hold up the runtime itself.
            std::thread::spawn(|| {
                std::thread::sleep(EXIT_DEADLINE);
                std::thread::spawn(|| writeln!(io::stderr(), "hvdf: not stopped after {EXIT_DEADLINE:?}; exiting"));
                std::thread::sleep(Duration::from_millis(100));
                std::process::exit(1);
            });
        });
        Ok(signal)
    }

    /// Waits until the process is asked to stop.
    pub async fn received(&self) {
        self.0.cancelled().await;
    }
}
