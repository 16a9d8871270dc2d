//! Stops a running writer at a failpoint.

use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use bson::{Document, doc};

use super::{Bed, Hvdf, Launch, Signal, block_on, eventually};

#[derive(Debug, Clone, Copy)]
pub(crate) enum Stop {
    Kill,
    Freeze,
}

impl Bed {
    /// A writer that [`stop_writer_at`](Self::stop_writer_at) can stop.
    pub(crate) fn stoppable_writer(&self) -> Launch {
        self.command("writer").env("FAILPOINT_FILE", self.failpoint_file())
    }

    /// Calls `provoke` until one of the writers has got to the failpoint, and answers which.
    #[track_caller]
    pub(crate) fn stop_writer_at(
        &self,
        failpoint: &str,
        stop: Stop,
        writers: &[&Hvdf],
        mut provoke: impl FnMut(),
    ) -> usize {
        let action = match stop {
            Stop::Kill => "kill",
            Stop::Freeze => "freeze",
        };
        std::fs::write(self.failpoint_file(), format!("{failpoint}:{action}")).unwrap();
        eventually(&format!("the failpoint {failpoint}"), || {
            let has_fired = !self.failpoint_file().exists();
            if !has_fired {
                provoke();
            }
            has_fired.then_some(())
        });
        let has_stopped = |writer: &&Hvdf| match stop {
            Stop::Kill => writer.exit_status().is_some_and(|status| status.signal() == Some(Signal::KILL.as_raw())),
            Stop::Freeze => writer.is_frozen(),
        };
        eventually("a writer to stop at its failpoint", || writers.iter().position(has_stopped))
    }

    /// Spares a test the wait for the leases of a writer that has stopped.
    pub(crate) fn end_task_leases(&self) {
        block_on(self.metadata_db().collection::<Document>("task_runs").delete_many(doc! {})).unwrap();
    }

    fn failpoint_file(&self) -> PathBuf {
        self.dir.path().join("failpoint")
    }
}
