//! Reads a selection in order, a batch at a time, in constant memory.
//!
//! A scan is a series of limited reads, each of which starts after the last sample of the one before. That lets it size
//! its batches by the samples that it has seen, and lets an export outlast one command's time limit.
//!
//! MongoDB serves a cursor on one thread, and takes longer over a sample than query does. So where it can, an export cuts
//! time into strides, which are windows that should hold one batch each, and fetches the next beside the current one.

use std::collections::VecDeque;
use std::ops::Bound;

use hvdf_common::plugin::read::{Order, Projection, ReadError, SampleBatch, SampleRequest, SortKey, Window};

use super::Selection;
use crate::deadline::Deadline;
use crate::prefetch::Prefetch;

/// Enough for a usual page and the one sample that tells whether another follows.
const FIRST_READ_SAMPLES: u64 = 1001;
/// The time limit starts anew after this many samples.
const SAMPLES_PER_DEADLINE: u64 = 500_000;
const BATCH_BYTES: u64 = 512 << 10;
const STRIDES_AT_ONCE: usize = 2;

pub(crate) struct Scan {
    selection: Selection,
    order: Order,
    projection: Projection,
    /// What is left to read, in order.
    queue: VecDeque<QueuedWindow>,
    /// How many of those are being read.
    running: usize,
    /// How many more samples are wanted.
    wanted: u64,
    samples_since_renewal: u64,
    /// The samples that should fill a batch, going by the last.
    batch_samples: Option<u64>,
    takes_strides: bool,
    /// The time that should hold a batch. Unknown at first, and after a gap or a batch within one millisecond.
    stride_ms: Option<i64>,
    last: Option<SortKey>,
}

struct QueuedWindow {
    window: Window,
    read: Option<LimitedRead>,
}

impl From<Window> for QueuedWindow {
    fn from(window: Window) -> Self {
        Self { window, read: None }
    }
}

struct LimitedRead {
    batches: Prefetch<SampleBatch>,
    /// How far it is from its limit.
    left: u64,
}

impl Scan {
    pub(crate) fn new(selection: Selection, order: Order, projection: Projection, limit: Option<u64>) -> Self {
        Self {
            queue: selection.slice_windows(order).into_iter().map(QueuedWindow::from).collect(),
            selection,
            order,
            projection,
            running: 0,
            wanted: limit.unwrap_or(u64::MAX),
            samples_since_renewal: 0,
            batch_samples: None,
            takes_strides: false,
            stride_ms: None,
            last: None,
        }
    }

    /// A scan that will be read to its end.
    pub(crate) fn export(selection: Selection, order: Order, projection: Projection) -> Self {
        // With sources or a filter, each stride might scan another index whole.
        let takes_strides = selection.storage.seeks_by_time() && selection.sources.is_none() && !selection.has_filter();
        Self { takes_strides, ..Self::new(selection, order, projection, None) }
    }

    /// The key of the first sample in this order, if there is one.
    pub(crate) async fn first(
        selection: Selection,
        order: Order,
        deadline: &mut Deadline,
    ) -> Result<Option<SortKey>, ReadError> {
        let mut scan = Self::new(selection, order, Projection::only_id(), Some(1));
        scan.next(deadline).await?.map(|batch| batch.key(0)).transpose()
    }

    /// The next samples: at least one.
    pub(crate) async fn next(&mut self, deadline: &mut Deadline) -> Result<Option<SampleBatch>, ReadError> {
        while self.wanted > 0 {
            self.start_reads(deadline);
            let Some(QueuedWindow { window, read: Some(mut read) }) = self.queue.pop_front() else { break };
            self.running -= 1;
            let batch = match read.batches.next(deadline).await {
                Ok(Some(batch)) => batch,
                // A window can be left without a slice, by a conversion.
                Ok(None) => {
                    self.stride_ms = None;
                    continue;
                }
                Err(ReadError::CursorExpired) if self.last.is_some() => {
                    self.queue_rest_of(window);
                    continue;
                }
                Err(error) => return Err(error),
            };
            let count = self.measure(&batch)?;
            read.left = read.left.saturating_sub(count);
            if read.left == 0 {
                self.queue_rest_of(window);
            } else if read.batches.has_more() {
                self.queue.push_front(QueuedWindow { window, read: Some(read) });
                self.running += 1;
            }
            if self.samples_since_renewal >= SAMPLES_PER_DEADLINE {
                self.samples_since_renewal = 0;
                deadline.renew();
            }
            if count == 0 {
                continue;
            }
            if self.takes_strides {
                self.start_reads(deadline);
                // A new task may wait behind the one that spawned it, and then the server would idle while we encode.
                tokio::task::yield_now().await;
            }
            return Ok(Some(batch));
        }
        Ok(None)
    }

    /// After a read has reached its limit or lost its cursor, puts what follows its last sample at the head of the queue.
    fn queue_rest_of(&mut self, window: Window) {
        let Some(last) = self.last.take() else { return };
        self.selection = self.selection.clone().starting(self.order, Bound::Excluded(last));
        self.queue.push_front(window.within(self.selection.window.first, self.selection.window.last).into());
    }

    /// Makes sure that the first window is being read, and the next too where the stride is known.
    fn start_reads(&mut self, deadline: &Deadline) {
        let at_once = if self.stride_ms.is_some() { STRIDES_AT_ONCE } else { 1 };
        for index in 0..at_once {
            let Some(&QueuedWindow { mut window, read: None }) = self.queue.get(index) else { continue };
            if index > 0 && self.running >= STRIDES_AT_ONCE {
                return;
            }
            if let Some((stride, rest)) = self.stride_ms.and_then(|ms| cut(window, ms, self.order)) {
                self.queue.insert(index + 1, rest.into());
                window = stride;
            }
            self.queue[index] = QueuedWindow { window, read: Some(self.start_read(window, deadline)) };
            self.running += 1;
        }
    }

    fn start_read(&self, window: Window, deadline: &Deadline) -> LimitedRead {
        let (most, batch_samples) = match self.batch_samples {
            None => (FIRST_READ_SAMPLES, FIRST_READ_SAMPLES),
            Some(samples) if self.takes_strides => (samples + samples / 4, samples + samples / 4),
            Some(samples) => (SAMPLES_PER_DEADLINE - self.samples_since_renewal, samples),
        };
        let limit = most.min(self.wanted);
        let mut request = SampleRequest::new(self.order);
        request.projection = self.projection.clone();
        request.limit = Some(limit);
        request.batch_samples = batch_samples;
        let wanted = self.selection.in_window(window, deadline.max_time());
        let batches = Prefetch::start(deadline, self.selection.reader.samples(wanted, request));
        LimitedRead { batches, left: limit }
    }

    /// Counts a batch, and sizes the next reads by it.
    fn measure(&mut self, batch: &SampleBatch) -> Result<u64, ReadError> {
        self.stride_ms = None;
        let Some(last_index) = batch.samples().len().checked_sub(1) else { return Ok(0) };
        let count = batch.samples().len() as u64;
        let last = batch.key(last_index)?;
        let batch_samples = (BATCH_BYTES * count).div_ceil(batch.fetched_bytes() as u64);
        if self.takes_strides {
            let span_ms = batch.key(0)?.ts.abs_diff(last.ts);
            self.stride_ms = Some((span_ms as f64 * batch_samples as f64 / count as f64) as i64).filter(|ms| *ms > 0);
        }
        self.last = Some(last);
        self.batch_samples = Some(batch_samples);
        self.samples_since_renewal += count;
        self.wanted = self.wanted.saturating_sub(count);
        Ok(count)
    }
}

/// The first `stride_ms` of a window in this order, and the rest, if there is any.
fn cut(window: Window, stride_ms: i64, order: Order) -> Option<(Window, Window)> {
    let Window { first, last } = window;
    (stride_ms <= last - first).then(|| match order {
        Order::OldestFirst => {
            (Window { first, last: first + stride_ms - 1 }, Window { first: first + stride_ms, last })
        }
        Order::NewestFirst => (Window { first: last - stride_ms + 1, last }, Window { first, last: last - stride_ms }),
    })
}
