//! Fetches a storage's batches ahead of the request that writes them out.

use std::collections::VecDeque;

use hvdf_common::plugin::read::{Batches, ReadError};

use crate::deadline::{Deadline, PARALLEL_COMMANDS, Step};

/// One read, which fetches each batch while the caller works on the one before.
pub(crate) struct Prefetch<T>(Option<Step<Option<Fetched<T>>>>);

struct Fetched<T> {
    batch: T,
    rest: Box<dyn Batches<T>>,
}

impl<T: Send + 'static> Prefetch<T> {
    /// Starts the read at once.
    pub(crate) fn start(deadline: &Deadline, batches: Box<dyn Batches<T>>) -> Self {
        Self(Some(deadline.spawn(fetch(batches))))
    }

    pub(crate) async fn next(&mut self, deadline: &mut Deadline) -> Result<Option<T>, ReadError> {
        let Some(running) = self.0.take() else { return Ok(None) };
        let Some(Fetched { batch, rest }) = deadline.wait(running).await? else { return Ok(None) };
        if !rest.is_finished() {
            self.0 = Some(deadline.spawn(fetch(rest)));
            // A new task may wait behind the one that spawned it, and then the server would idle while we encode.
            tokio::task::yield_now().await;
        }
        Ok(Some(batch))
    }

    /// Whether the read may go on after the batches that were taken.
    pub(crate) fn has_more(&self) -> bool {
        self.0.is_some()
    }
}

async fn fetch<T>(mut rest: Box<dyn Batches<T>>) -> Result<Option<Fetched<T>>, ReadError> {
    Ok(rest.next_batch().await?.map(|batch| Fetched { batch, rest }))
}

/// The batches of several reads in the reads' order, with a few reads running ahead.
pub(crate) struct ParallelReads<I, T, F> {
    waiting: std::vec::IntoIter<I>,
    running: VecDeque<Prefetch<T>>,
    start: F,
}

impl<I, T: Send + 'static, F: FnMut(I, &Deadline) -> Prefetch<T>> ParallelReads<I, T, F> {
    /// `start` starts the read for one item.
    pub(crate) fn new(items: Vec<I>, start: F) -> Self {
        Self { waiting: items.into_iter(), running: VecDeque::new(), start }
    }

    pub(crate) async fn next(&mut self, deadline: &mut Deadline) -> Result<Option<T>, ReadError> {
        loop {
            for item in self.waiting.by_ref().take(PARALLEL_COMMANDS - self.running.len()) {
                self.running.push_back((self.start)(item, deadline));
            }
            let Some(oldest) = self.running.front_mut() else { return Ok(None) };
            match oldest.next(deadline).await? {
                None => self.running.pop_front(),
                batch => return Ok(batch),
            };
        }
    }
}
