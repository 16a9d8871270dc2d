//! The time that one request may spend waiting for MongoDB, and the only way in which a request waits for it.
//!
//! The driver's futures must not be dropped midway, so each runs on a task of its own. A request can therefore be
//! dropped at any point: the one step that it had begun ends by itself, and no other starts.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use hvdf_common::Outage;
use mongodb::raw_batch_cursor::{RawBatch, RawBatchCursor};
use tokio::task::JoinHandle;

use crate::error::ReadError;

/// How many commands one request has running at once.
pub(crate) const PARALLEL_COMMANDS: usize = 4;
/// MongoDB takes a time limit of at most 2^31 - 1 ms, and reads 0 as none.
const SERVER_LIMITS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(i32::MAX as u64));

#[derive(Debug, Clone)]
pub(crate) struct Budget {
    limit: Duration,
    left: Duration,
}

impl Budget {
    pub(crate) fn new(limit: Duration) -> Self {
        Self { limit, left: limit }
    }

    /// The `maxTimeMS` of a command that starts now.
    pub(crate) fn max_time(&self) -> Duration {
        self.left.clamp(SERVER_LIMITS.0, SERVER_LIMITS.1)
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
        self.wait(tokio::spawn(step)).await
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
        let mut running: VecDeque<_> = waiting.by_ref().take(PARALLEL_COMMANDS).map(tokio::spawn).collect();
        while let Some(step) = running.pop_front() {
            results.push(self.wait(step).await?);
            running.extend(waiting.next().map(tokio::spawn));
        }
        Ok(results)
    }

    async fn wait<T, E: Into<ReadError>>(&mut self, step: JoinHandle<Result<T, E>>) -> Result<T, ReadError> {
        let started = Instant::now();
        let outcome = tokio::time::timeout(self.left, step).await;
        self.left = self.left.saturating_sub(started.elapsed());
        match outcome {
            Ok(joined) if !self.left.is_zero() => joined.map_err(Outage::from)?.map_err(Into::into),
            _ => Err(ReadError::TimeLimit),
        }
    }
}

type Fetch = JoinHandle<Result<Option<(RawBatchCursor, RawBatch)>, ReadError>>;

/// A cursor that fetches each batch while the caller works on the one before.
pub(crate) struct Batches(Option<Fetch>);

impl Batches {
    /// Starts the command at once.
    pub(crate) fn open(command: impl Future<Output = Result<RawBatchCursor, ReadError>> + Send + 'static) -> Self {
        Self(Some(tokio::spawn(async { fetch(command.await?).await })))
    }

    pub(crate) async fn next(&mut self, budget: &mut Budget) -> Result<Option<RawBatch>, ReadError> {
        let Some(running) = self.0.take() else { return Ok(None) };
        let Some((cursor, batch)) = budget.wait(running).await? else { return Ok(None) };
        if has_more(&batch) {
            self.0 = Some(tokio::spawn(fetch(cursor)));
            // A new task may wait behind the one that spawned it, and then the server would idle while we encode.
            tokio::task::yield_now().await;
        }
        Ok(Some(batch))
    }

    /// Whether the cursor goes on after the batches that were taken.
    pub(crate) fn has_more(&self) -> bool {
        self.0.is_some()
    }
}

async fn fetch(mut cursor: RawBatchCursor) -> Result<Option<(RawBatchCursor, RawBatch)>, ReadError> {
    Ok(cursor.next().await.transpose()?.map(|batch| (cursor, batch)))
}

fn has_more(batch: &RawBatch) -> bool {
    !matches!(batch.as_raw_document().get_document("cursor").and_then(|cursor| cursor.get_i64("id")), Ok(0))
}

/// The documents of a batch.
pub(crate) fn documents(
    batch: &RawBatch,
) -> Result<impl Iterator<Item = Result<&bson::RawDocument, ReadError>>, ReadError> {
    let mut rest = batch.doc_slices()?.as_bytes().get(size_of::<i32>()..).unwrap_or_default();
    Ok(std::iter::from_fn(move || {
        let element = std::mem::take(&mut rest);
        if matches!(element, [] | [0]) {
            return None;
        }
        let document = split_document(element).map(|(document, after)| {
            rest = after;
            document
        });
        Some(document.ok_or_else(|| ReadError::unexpected("a batch holds something other than documents")))
    }))
}

/// The document in an array's element, and what follows it. The `bson` crate's iterator would take a sixth of query's
/// own time, mostly to check the keys.
fn split_document(element: &[u8]) -> Option<(&bson::RawDocument, &[u8])> {
    let named = element.strip_prefix(&[bson::spec::ElementType::EmbeddedDocument as u8])?;
    let value = &named[named.iter().position(|byte| *byte == 0)? + 1..];
    let (document, after) = value.split_at_checked(u32::from_le_bytes(*value.first_chunk()?) as usize)?;
    Some((bson::RawDocument::from_bytes(document).ok()?, after))
}

/// The batches of several commands in the commands' order, with a few running ahead.
pub(crate) struct Sweep<T, F> {
    waiting: std::vec::IntoIter<T>,
    running: VecDeque<Batches>,
    open: F,
}

impl<T, F: FnMut(T, Duration) -> Batches> Sweep<T, F> {
    /// `open` starts the command for one item, under a time limit.
    pub(crate) fn new(items: Vec<T>, open: F) -> Self {
        Self { waiting: items.into_iter(), running: VecDeque::new(), open }
    }

    pub(crate) async fn next(&mut self, budget: &mut Budget) -> Result<Option<RawBatch>, ReadError> {
        loop {
            for item in self.waiting.by_ref().take(PARALLEL_COMMANDS - self.running.len()) {
                self.running.push_back((self.open)(item, budget.max_time()));
            }
            let Some(oldest) = self.running.front_mut() else { return Ok(None) };
            match oldest.next(budget).await? {
                None => self.running.pop_front(),
                batch => return Ok(batch),
            };
        }
    }
}
