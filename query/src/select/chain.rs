//! The batches of a window, slice after slice. Each slice is looked up when its turn comes.

use std::sync::Arc;

use async_trait::async_trait;
use hvdf_common::Outage;
use hvdf_common::plugin::read::{
    AggregateRequest, Batches, IntervalGrid, IntervalSummary, Order, ReadError, SampleBatch, SampleRequest,
    SliceSelection, StorageReader, Window,
};

use super::channel_reader::{ChannelReader, Visit, Wanted};

/// The failure of a read that has stayed in one slice until a conversion dropped it.
pub(super) fn converted() -> ReadError {
    Outage::new("the channel was converted during this long read: ask again").into()
}

/// One kind of read.
#[async_trait]
pub(super) trait Read: Send + Sync + 'static {
    type Batch: Send + 'static;

    fn order(&self) -> Order;

    async fn open(&self, reader: &dyn StorageReader, selection: &SliceSelection) -> Opened<Self::Batch>;

    /// Takes note of a batch, and answers whether more are wanted.
    fn wants_more_after(&mut self, _batch: &Self::Batch) -> bool {
        true
    }

    /// Its failure where a slice is dropped after some of it has been given.
    fn interrupted() -> ReadError {
        converted()
    }
}

type Boxed<Batch> = Box<dyn Batches<Batch>>;
type Opened<Batch> = Result<Boxed<Batch>, ReadError>;

pub(super) struct Samples(pub(super) SampleRequest);
pub(super) struct Latest;

pub(super) struct Aggregate {
    pub(super) request: Arc<AggregateRequest>,
    pub(super) grid: IntervalGrid,
}

#[async_trait]
impl Read for Samples {
    type Batch = SampleBatch;

    fn order(&self) -> Order {
        self.0.order
    }

    async fn open(&self, reader: &dyn StorageReader, selection: &SliceSelection) -> Opened<SampleBatch> {
        reader.samples(selection, &self.0).await
    }

    fn wants_more_after(&mut self, batch: &SampleBatch) -> bool {
        self.0.limit = self.0.limit.map(|limit| limit.saturating_sub(batch.samples().len() as u64));
        self.0.limit != Some(0)
    }

    /// A scan then goes on from its last sample.
    fn interrupted() -> ReadError {
        ReadError::CursorExpired
    }
}

#[async_trait]
impl Read for Latest {
    type Batch = SampleBatch;

    fn order(&self) -> Order {
        Order::NewestFirst
    }

    async fn open(&self, reader: &dyn StorageReader, selection: &SliceSelection) -> Opened<SampleBatch> {
        reader.latest(selection).await
    }
}

#[async_trait]
impl Read for Aggregate {
    type Batch = Vec<IntervalSummary>;

    fn order(&self) -> Order {
        Order::OldestFirst
    }

    async fn open(&self, reader: &dyn StorageReader, selection: &SliceSelection) -> Opened<Self::Batch> {
        reader.aggregate(selection, &self.request, self.grid.clone()).await
    }
}

pub(super) struct Chain<R: Read> {
    reader: ChannelReader,
    wanted: Wanted,
    read: R,
    /// What follows the slice that is open.
    left: Window,
    open: Option<(Visit, Boxed<R::Batch>)>,
}

impl<R: Read> Chain<R> {
    pub(super) fn boxed(reader: ChannelReader, wanted: Wanted, read: R) -> Boxed<R::Batch> {
        Box::new(Self { reader, left: wanted.window, wanted, read, open: None })
    }

    /// Opens the next slice, and gives its first batch, if it has any.
    async fn open_next(&mut self) -> Result<Option<R::Batch>, ReadError> {
        let mut visits = self.reader.visits(&self.wanted, self.left).await?;
        if self.read.order() == Order::OldestFirst {
            visits.reverse();
        }
        let Some(mut visit) = visits.pop() else {
            self.left = Window::EMPTY;
            return Ok(None);
        };
        let read = &self.read;
        let opened = async {
            let mut batches = read.open(&*visit.part.reader, &visit.selection).await?;
            Ok::<_, ReadError>((batches.next_batch().await?, batches))
        };
        let opened = opened.await;
        // Nothing of it has been given, so its times can be read from their new slices.
        if !self.reader.was_whole(&mut visit).await? {
            return Ok(None);
        }
        let (first, batches) = opened?;
        self.left = match self.read.order() {
            _ if visits.is_empty() => Window::EMPTY,
            Order::OldestFirst => self.left.within(visit.part.window.last + 1, i64::MAX),
            Order::NewestFirst => self.left.within(i64::MIN, visit.part.window.first - 1),
        };
        self.open = (first.is_some() && !batches.is_finished()).then_some((visit, batches));
        Ok(first)
    }
}

#[async_trait]
impl<R: Read> Batches<R::Batch> for Chain<R> {
    async fn next_batch(&mut self) -> Result<Option<R::Batch>, ReadError> {
        while !self.is_finished() {
            let batch = match self.open.take() {
                None => self.open_next().await?,
                Some((mut visit, mut batches)) => {
                    let batch = batches.next_batch().await;
                    if !self.reader.was_whole(&mut visit).await? {
                        return Err(R::interrupted());
                    }
                    let batch = batch?;
                    self.open = (batch.is_some() && !batches.is_finished()).then_some((visit, batches));
                    batch
                }
            };
            if let Some(batch) = batch {
                if !self.read.wants_more_after(&batch) {
                    (self.left, self.open) = (Window::EMPTY, None);
                }
                return Ok(Some(batch));
            }
        }
        Ok(None)
    }

    fn is_finished(&self) -> bool {
        self.open.is_none() && self.left.is_empty()
    }
}
