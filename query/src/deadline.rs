//! The time that one request may spend waiting for MongoDB. Time spent waiting for the client does not count.
//!
//! The driver's futures must not be dropped midway, so each step runs on a task of its own. A request can therefore be
//! dropped at any point: the steps that it had begun end by themselves, and no other starts. Only a step
//! that MongoDB has not answered well after its time limit is dropped, which closes its dead connection.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hvdf_common::Outage;
use hvdf_common::plugin::read::ReadError;
use tokio::task::JoinHandle;

/// How many commands one request has running at once.
pub(crate) const PARALLEL_COMMANDS: usize = 4;
/// MongoDB takes a time limit of at most 2^31 - 1 ms, and reads 0 as none.
const SHORTEST_MAX_TIME: Duration = Duration::from_millis(1);
const LONGEST_MAX_TIME: Duration = Duration::from_millis(i32::MAX as u64);
/// How long after its time limit a step may take to report that it has run past it.
const GRACE: Duration = Duration::from_secs(5);

pub(crate) type Step<T> = JoinHandle<Result<T, ReadError>>;

#[derive(Debug, Clone)]
pub(crate) struct Deadline {
    limit: Duration,
    left: Duration,
}

impl Deadline {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, left: limit }
    }

    /// The `maxTimeMS` of a command that starts now.
    pub(crate) fn max_time(&self) -> Duration {
        self.left.clamp(SHORTEST_MAX_TIME, LONGEST_MAX_TIME)
    }

    pub(crate) fn renew(&mut self) {
        self.left = self.limit;
    }

    /// Runs one step that uses the driver.
    pub(crate) async fn run<T, E>(
        &mut self,
        step: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, ReadError>
    where
        T: Send + 'static,
        E: Into<ReadError> + Send + 'static,
    {
        self.wait(self.spawn(step)).await
    }

    /// Runs steps a few at a time, and gives their results in order.
    pub(crate) async fn run_each<T, E, F>(&mut self, steps: Vec<F>) -> Result<Vec<T>, ReadError>
    where
        T: Send + 'static,
        E: Into<ReadError> + Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let mut results = Vec::with_capacity(steps.len());
        let mut waiting = steps.into_iter();
        let mut running: VecDeque<_> = waiting.by_ref().take(PARALLEL_COMMANDS).map(|step| self.spawn(step)).collect();
        while let Some(step) = running.pop_front() {
            results.push(self.wait(step).await?);
            running.extend(waiting.next().map(|step| self.spawn(step)));
        }
        Ok(results)
    }

    /// Starts a step, to [`wait`](Self::wait) for later.
    pub(crate) fn spawn<T, E>(&self, step: impl Future<Output = Result<T, E>> + Send + 'static) -> Step<T>
    where
        T: Send + 'static,
        E: Into<ReadError> + Send + 'static,
    {
        let longest = self.limit.saturating_add(GRACE);
        tokio::spawn(async move {
            tokio::time::timeout(longest, step).await.map_err(|_| ReadError::TimeLimit)?.map_err(Into::into)
        })
    }

    pub(crate) async fn wait<T>(&mut self, step: Step<T>) -> Result<T, ReadError> {
        let started = Instant::now();
        let outcome = tokio::time::timeout(self.left, step).await;
        self.left = self.left.saturating_sub(started.elapsed());
        match outcome {
            Ok(joined) if !self.left.is_zero() => joined.map_err(Outage::from)?,
            _ => Err(ReadError::TimeLimit),
        }
    }
}
