//! The way of a request's samples: parse, check, cut into records, publish, and wait if asked to.
//!
//! Everything that can refuse the request comes before the first record is handed to Kafka.

mod batch;
mod identity;
mod letters;
mod records;

use std::sync::Arc;
use std::time::Instant;

use futures_util::{StreamExt, TryStreamExt, stream};
use hvdf_common::channel::Channel;
use hvdf_common::{ChannelKey, FeedName};
use hvdf_formats::{Parsed, ReadOptions, Timestamp, read_samples};
use hvdf_runtime::{ApiError, ErrorKind};

use self::batch::Batch;
pub(crate) use self::identity::UniqueCounter;
use self::records::Contents;
use crate::memory::MemoryPermit;
use crate::payload::{Payload, REQUEST_BYTES, refusal};
use crate::publish::{Placed, within_kafka_time};
use crate::topics::{FRESH_AGE, Topic, USUAL_AGE};
use crate::wait::Stored;
use crate::{Ingest, detached, telemetry};

/// Past these sizes, a step leaves the threads that serve connections. Below them, waiting for a core once more would
/// cost more than the step, and keep the samples in memory meanwhile.
const HEAVY_SAMPLES: usize = 2000;
const HEAVY_COPY_BYTES: usize = 1 << 20;
/// What is kept of each sample beside its bytes, from parsing until the records are cut.
const TRACKING_BYTES: usize = 64;
const TOPICS_AT_ONCE: usize = 16;

pub(crate) struct Submission {
    pub(crate) destination: Destination,
    pub(crate) payload: Payload,
    pub(crate) permit: MemoryPermit,
    pub(crate) options: ReadOptions,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) wait: Option<bool>,
    pub(crate) wants_ids: bool,
}

pub(crate) enum Destination {
    Channel(ChannelKey),
    /// Each sample's measurement names a channel of this feed.
    ByMeasurement(FeedName),
}

#[derive(Default)]
pub(crate) struct Accepted {
    /// A JSON array, where it was asked for.
    pub(crate) ids: Vec<u8>,
    /// The wait ended before the samples were stored.
    pub(crate) is_pending: bool,
}

/// A request that Kafka has acknowledged.
struct Published {
    places: Vec<Placed>,
    /// What each record holds, where the request waits.
    contents: Vec<Contents>,
}

impl Ingest {
    pub(crate) async fn submit(self: &Arc<Self>, submission: Submission) -> Result<Accepted, ApiError> {
        let Submission { destination, payload, mut permit, mut options, idempotency_key, wait, wants_ids } = submission;
        options.require_ts = idempotency_key.is_some();
        let parsed = self.offload(payload.is_heavy(), move || parse(payload, &options)).await;
        let parsed = parsed.map_err(|error| telemetry::refused(1, error))?;
        let count = parsed.samples.len() + parsed.rejects.len();
        let refused = |error| telemetry::refused(count, error);
        // A small body can become large samples, which may yet wait their turn for a core.
        permit.resize(REQUEST_BYTES + parsed.bytes.len() + count * TRACKING_BYTES).map_err(refused)?;

        let mut batch = self.prepare(&destination, parsed, idempotency_key, wants_ids).await.map_err(refused)?;
        let ids = std::mem::take(&mut batch.ids);
        if count == 0 {
            return Ok(Accepted { ids, is_pending: false });
        }
        permit.resize(REQUEST_BYTES + batch.bytes.len() + ids.len()).map_err(refused)?;
        let waits = wait.unwrap_or_else(|| batch.channels.iter().all(|channel| self.waits_by_default(channel)));
        let (ingest, records_permit) = (self.clone(), permit.split_off(batch.bytes.len()));
        let publish = async move { within_kafka_time(ingest.publish_batch(batch, records_permit, waits)).await };
        let published = detached(publish).await.map_err(refused)?;
        let is_pending = waits && !Box::pin(self.await_samples(published)).await?;
        Ok(Accepted { ids, is_pending })
    }

    async fn prepare(
        self: &Arc<Self>,
        destination: &Destination,
        mut parsed: Parsed,
        idempotency_key: Option<String>,
        wants_ids: bool,
    ) -> Result<Batch, ApiError> {
        if !parsed.rejects.is_empty() {
            return Err(refusal(parsed.rejects.drain(..).map(|reject| reject.fault), ErrorKind::InvalidSample));
        }
        let channels = self.channels_of(destination, &parsed).await?;
        let is_heavy = parsed.samples.len() > HEAVY_SAMPLES
            || parsed.bytes.len() > HEAVY_COPY_BYTES
            || channels.iter().any(|channel| batch::has_trial(channel));
        let ingest = self.clone();
        self.offload(is_heavy, move || {
            let identity = ingest.uniques.identify(&parsed, idempotency_key.as_deref());
            Batch::new(parsed, channels, identity, wants_ids, &ingest.context.settings().limits)
        })
        .await
    }

    /// One channel for the whole request, or one for each measurement.
    async fn channels_of(&self, destination: &Destination, parsed: &Parsed) -> Result<Vec<Arc<Channel>>, ApiError> {
        let feed = match (destination, &parsed.measurements[..]) {
            (Destination::ByMeasurement(feed), _) => feed,
            (Destination::Channel(key), [] | [_]) => return Ok(vec![self.channel(key).await?]),
            (Destination::Channel(key), [first, second, ..]) => {
                let message = format!(
                    "the measurements {first:?} and {second:?} cannot share a channel; send them to /api/v2/write?bucket={}",
                    key.feed
                );
                return Err(ApiError::new(ErrorKind::InvalidSample, message));
            }
        };
        let limit = self.context.settings().limits.channels;
        if parsed.measurements.len() > limit {
            let message = format!("there are more than {limit} measurements, which is limits.channels");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        let mut channels = Vec::with_capacity(parsed.measurements.len());
        for measurement in &parsed.measurements {
            channels.push(self.channel(&self.context.key(feed.as_str(), measurement)?).await?);
        }
        Ok(channels)
    }

    async fn publish_batch(&self, batch: Batch, permit: MemoryPermit, waits: bool) -> Result<Published, ApiError> {
        let (started, samples, bytes) = (Instant::now(), batch.entries.len(), batch.bytes.len());
        let topics = self.topics_of(&batch).await?;
        topics.iter().try_for_each(|topic| topic.check_backlog())?;
        let cut = move || Ok(records::outgoing(&batch, &topics, waits));
        let (records, contents) = self.offload(bytes > HEAVY_COPY_BYTES, cut).await?;
        let places = self.publish(records, Arc::new(permit)).await?;
        self.telemetry.accepted(samples, bytes, started.elapsed());
        Ok(Published { places, contents })
    }

    async fn topics_of(&self, batch: &Batch) -> Result<Vec<Arc<Topic>>, ApiError> {
        // Every copy of a keyed request must see the same number of partitions.
        let max_age = if batch.identity.digest.is_some() { FRESH_AGE } else { USUAL_AGE };
        if let [channel] = &batch.channels[..] {
            return Ok(vec![self.topics.open(channel, max_age).await?]);
        }
        let opening: Vec<_> = batch.channels.iter().map(|channel| self.topics.open(channel, max_age)).collect();
        stream::iter(opening).buffered(TOPICS_AT_ONCE).try_collect().await
    }

    /// Whether the samples are known to be stored. One that became a dead letter is an error.
    async fn await_samples(&self, mut published: Published) -> Result<bool, ApiError> {
        let writing = records::writing(published.contents.iter().map(|contents| contents.samples.len()).sum());
        match self.await_stored(&mut published.places, writing).await {
            None => return Ok(false),
            Some(Stored::WithoutLetters) => return Ok(true),
            Some(Stored::PerhapsAsLetters) => {}
        }
        let mongo = self.context.mongo().clone();
        match tokio::spawn(async move { letters::complaints(&mongo, &published).await }).await {
            Ok(Ok(complaints)) if complaints.is_empty() => Ok(true),
            Ok(Ok(complaints)) => Err(ApiError::many(ErrorKind::DeadLettered, complaints)),
            // Kafka has the samples, so a 503 would ask for a second copy.
            _ => Ok(false),
        }
    }
}

fn parse(payload: Payload, options: &ReadOptions) -> Result<Parsed, ApiError> {
    let parsed = payload.decompressed().and_then(|input| read_samples(&input, options, Timestamp::now()));
    parsed.map_err(|fault| refusal([fault], ErrorKind::InvalidSample))
}
