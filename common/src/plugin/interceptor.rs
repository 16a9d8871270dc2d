//! The `interceptors` slot: steps that check, change or drop samples before they are stored.

use std::time::Duration;

use bson::Document;

use crate::{Outage, Sample};

/// What becomes of a sample.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Verdict {
    Keep,
    /// Go on with this content. `_id`, `ts` and `source` stay as they were.
    Replace(Document),
    /// Drop it on purpose. It is counted, and is no dead letter.
    Filter,
    /// It breaks these rules: a 422 in ingest, a dead letter in a writer.
    Refuse(Vec<String>),
}

/// One step of a channel's chain. It can see a sample more than once: in ingest, and again on each replay.
pub trait Interceptor: Send + Sync {
    /// An `Err` says that nothing is wrong with the sample, and has it tried again later.
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage>;

    /// Called in place of [`intercept`](Self::intercept) after `batching`; answers one verdict a sample, in order.
    fn intercept_batch(&self, samples: &[Sample]) -> Result<Vec<Verdict>, Outage> {
        samples.iter().map(|sample| self.intercept(sample)).collect()
    }

    /// For a step that tells the writer how to work, in place of looking at samples.
    fn pacing(&self) -> Option<Pacing> {
        None
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pacing {
    Batching(Batching),
    Retry(Retry),
}

/// How a writer groups a channel's samples.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Batching {
    /// A batch is stored once it has this many samples.
    pub target_samples: usize,
    /// A smaller batch is stored once its first sample has waited this long.
    pub max_age: Duration,
    /// How many of the channel's batches one writer stores at a time.
    pub in_flight: usize,
    /// How many more may wait before the writer stops fetching.
    pub max_queued: usize,
}

/// The first attempts after an outage in a later step. Exponential backoff follows them, without end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retry {
    pub max_retries: u32,
    pub period: Duration,
}
