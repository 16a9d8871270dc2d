//! The way of a request's samples: parse, check, cut into records, publish, and wait if asked to.
//!
//! Everything that can refuse the request comes before the first record is handed to Kafka.

mod batch;
mod deadlines;
mod identity;
mod letters;
mod partial;
mod records;

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{StreamExt, TryStreamExt, stream};
use hvdf_common::channel::Channel;
use hvdf_common::{ChannelKey, FeedName};
use hvdf_formats::{Parsed, ReadOptions, Timestamp, read_samples};
use hvdf_runtime::{ApiError, ErrorKind};

use self::batch::Batch;
pub(crate) use self::deadlines::Deadlines;
pub(crate) use self::identity::UniqueCounter;
use self::letters::DeadSamples;
use self::partial::{RefusedLines, Remaining, confine};
use self::records::Published;
use crate::memory::MemoryPermit;
use crate::payload::{Payload, REQUEST_BYTES, refusal};
use crate::publish::within_kafka_time;
use crate::topics::{FRESH_AGE, Topic, USUAL_AGE};
use crate::wait::Stored;
use crate::{Ingest, detached, telemetry};

/// Past these sizes, a step leaves the threads that serve connections. Below them, waiting for a core once more would
/// cost more than the step, and keep the samples in memory meanwhile.
const HEAVY_SAMPLES: usize = 6000;
const HEAVY_COPY_BYTES: usize = 2 << 20;
/// What is kept of each sample beside its bytes, from parsing until the records are cut.
const TRACKING_BYTES: usize = 64;
const CHANNELS_AT_ONCE: usize = 16;

pub(crate) struct Submission {
    pub(crate) destination: Destination,
    pub(crate) payload: Payload,
    pub(crate) permit: MemoryPermit,
    pub(crate) options: ReadOptions,
    pub(crate) idempotency_key: Option<String>,
    pub(crate) terms: Terms,
}

/// How a request wants to be answered.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    /// Whether the answer waits until the samples are stored. `None` leaves that to `ingest.ack`.
    pub(crate) wait: Option<bool>,
    pub(crate) wants_ids: bool,
    /// Whether the good samples are published where others are bad.
    pub(crate) accepts_partial: bool,
    pub(crate) deadlines: Deadlines,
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

/// A request that Kafka has acknowledged, and what its answer needs.
struct Acknowledged {
    ids: Vec<u8>,
    /// The records to wait for, if the request waits.
    awaited: Option<Published>,
    refused: Option<RefusedLines>,
}

impl Ingest {
    /// A partial write that left lines out is an error, although its other lines are published.
    pub(crate) async fn submit(self: &Arc<Self>, submission: Submission) -> Result<Accepted, ApiError> {
        let deadlines = submission.terms.deadlines;
        let (acknowledged, _permit) = deadlines.until_acknowledged(pin!(self.accept(submission))).await?;
        let Acknowledged { ids, awaited, mut refused } = acknowledged;
        let mut is_pending = false;
        if let Some(published) = awaited {
            match (Box::pin(self.await_samples(published, deadlines)).await, &mut refused) {
                (None, _) => is_pending = true,
                (Some(dead), Some(refused)) => dead.add_to(refused),
                (Some(dead), None) => dead.into_error().map_or(Ok(()), Err)?,
            }
        }
        refused.and_then(RefusedLines::into_error).map_or(Ok(Accepted { ids, is_pending }), Err)
    }

    /// Takes a request as far as Kafka's acknowledgement. The permit that is left covers its answer.
    async fn accept(self: &Arc<Self>, submission: Submission) -> Result<(Acknowledged, MemoryPermit), ApiError> {
        let Submission { destination, payload, mut permit, mut options, idempotency_key, terms } = submission;
        options.require_ts = idempotency_key.is_some();
        options.number_lines = terms.accepts_partial;
        let parsed = self.offload(payload.is_heavy(), move || parse(payload, &options)).await;
        let parsed = parsed.map_err(|error| telemetry::refused(1, error))?;
        let count = parsed.samples.len() + parsed.rejects.len();
        let refused = |error| telemetry::refused(count, error);
        // A small body can become large samples, which may yet wait their turn for a core.
        permit.resize(REQUEST_BYTES + parsed.bytes.len() + count * TRACKING_BYTES).map_err(refused)?;

        let batch = self.prepare(&destination, parsed, idempotency_key, terms).await.map_err(refused)?;
        permit.resize(REQUEST_BYTES + batch.bytes.len() + batch.ids.len()).map_err(refused)?;
        let records_permit = permit.split_off(batch.bytes.len());
        let ingest = self.clone();
        let publish = async move { within_kafka_time(ingest.publish_batch(batch, records_permit, terms)).await };
        let acknowledged = detached(publish).await.map_err(refused)?;
        if let Some(lines) = &acknowledged.refused {
            lines.count_in_metrics();
        }
        Ok((acknowledged, permit))
    }

    async fn prepare(
        self: &Arc<Self>,
        destination: &Destination,
        mut parsed: Parsed,
        idempotency_key: Option<String>,
        terms: Terms,
    ) -> Result<Batch, ApiError> {
        if !parsed.rejects.is_empty() && !terms.accepts_partial {
            return Err(refusal(parsed.rejects.drain(..).map(|reject| reject.fault), ErrorKind::InvalidSample));
        }
        let channels = match destination {
            Destination::Channel(key) => Remaining::all(vec![self.only_channel(key, &parsed).await?]),
            Destination::ByMeasurement(feed) => Box::pin(self.measurement_channels(feed, &parsed, terms)).await?,
        };
        let is_heavy = parsed.samples.len() > HEAVY_SAMPLES
            || parsed.bytes.len() > HEAVY_COPY_BYTES
            || channels.kept.iter().any(|channel| batch::has_trial(channel));
        let ingest = self.clone();
        self.offload(is_heavy, move || {
            let identity = ingest.uniques.identify(&parsed, idempotency_key.as_deref());
            let mut batch = Batch::new(parsed, channels, identity, terms.accepts_partial);
            batch.check(terms.wants_ids, &ingest.context.settings().limits)?;
            Ok(batch)
        })
        .await
    }

    async fn only_channel(&self, key: &ChannelKey, parsed: &Parsed) -> Result<Arc<Channel>, ApiError> {
        if let [first, second, ..] = &parsed.measurements[..] {
            let feed = &key.feed;
            let message = format!(
                "the measurements {first:?} and {second:?} cannot share a channel; send them to /api/v2/write?bucket={feed}"
            );
            return Err(ApiError::new(ErrorKind::InvalidSample, message));
        }
        self.channel(key).await
    }

    async fn measurement_channels(
        &self,
        feed: &FeedName,
        parsed: &Parsed,
        terms: Terms,
    ) -> Result<Remaining<Arc<Channel>>, ApiError> {
        let limit = self.context.settings().limits.channels;
        if parsed.measurements.len() > limit {
            let message = format!("there are more than {limit} measurements, which is limits.channels");
            return Err(ApiError::new(ErrorKind::TooLarge, message));
        }
        // Side by side, since each refusal waits for MongoDB in case it is out of date.
        let finding = parsed.measurements.iter().map(|measurement| async move {
            let found = async { self.channel(&self.context.key(feed.as_str(), measurement)?).await };
            confine(found.await, terms.accepts_partial)
        });
        side_by_side(finding.collect()).await
    }

    async fn publish_batch(
        &self,
        mut batch: Batch,
        permit: MemoryPermit,
        terms: Terms,
    ) -> Result<Acknowledged, ApiError> {
        let started = Instant::now();
        let ids = std::mem::take(&mut batch.ids);
        if batch.entries.is_empty() {
            return Ok(Acknowledged { ids, awaited: None, refused: batch.refused });
        }
        let topics = self.topics_of(&batch).await?;
        batch.leave_out_refused(&topics);
        let topics = topics.kept;
        topics.iter().try_for_each(|topic| topic.check_backlog())?;

        let waits = terms.wait.unwrap_or_else(|| topics.iter().all(|topic| self.waits_by_default(&topic.channel)));
        let refused = batch.refused.take();
        let (samples, is_heavy) = (batch.entries.len(), batch.bytes.len() > HEAVY_COPY_BYTES);
        let (records, contents) = self.offload(is_heavy, move || Ok(records::outgoing(&batch, &topics, waits))).await?;
        let bytes = records.iter().map(|record| record.content.value.len()).sum();
        terms.deadlines.check_publish_start()?;
        let placed = self.publish(records, Arc::new(permit)).await?;
        self.telemetry.accepted(samples, bytes, started.elapsed());
        let awaited = (waits && samples > 0).then_some(Published { placed, contents });
        Ok(Acknowledged { ids, awaited, refused })
    }

    /// The topics of the batch's channels.
    async fn topics_of(&self, batch: &Batch) -> Result<Remaining<Arc<Topic>>, ApiError> {
        // Every copy of a keyed request must see the same number of partitions.
        let max_age = if batch.identity.digest.is_some() { FRESH_AGE } else { USUAL_AGE };
        let accepts_partial = batch.refused.is_some();
        if let ([channel], false) = (&batch.channels[..], accepts_partial) {
            return Ok(Remaining::all(vec![self.topics.open(channel, max_age).await?]));
        }
        let opening = batch
            .channels
            .iter()
            .map(|channel| async move { confine(self.topics.open(channel, max_age).await, accepts_partial) });
        side_by_side(opening.collect()).await
    }

    /// The samples that became dead letters, once all others are stored. `None` if the wait ends before that is known.
    async fn await_samples(&self, mut published: Published, deadlines: Deadlines) -> Option<DeadSamples> {
        let wait_time = deadlines.wait_time(self.context.settings().ingest.wait_timeout);
        let wait = async {
            let writing = records::writing(published.contents.iter().map(|contents| contents.samples.len()).sum());
            if self.await_stored(&mut published.placed, writing).await? == Stored::NoDeadLetters {
                return Some(DeadSamples::default());
            }
            let mongo = self.context.mongo().clone();
            // A failure here is no error: Kafka has the samples, so a 503 would ask for a second copy.
            tokio::spawn(async move { letters::find(&mongo, &published).await }).await.ok()?.ok()
        };
        tokio::time::timeout(wait_time, wait).await.ok()?
    }
}

/// Runs one step for each channel of a request, several at a time.
async fn side_by_side<T>(
    steps: Vec<impl Future<Output = Result<Result<T, ApiError>, ApiError>>>,
) -> Result<Remaining<T>, ApiError> {
    Ok(Remaining::new(stream::iter(steps).buffered(CHANNELS_AT_ONCE).try_collect().await?))
}

fn parse(payload: Payload, options: &ReadOptions) -> Result<Parsed, ApiError> {
    let parsed = payload.decompressed().and_then(|input| read_samples(&input, options, Timestamp::now()));
    parsed.map_err(|fault| refusal([fault], ErrorKind::InvalidSample))
}
