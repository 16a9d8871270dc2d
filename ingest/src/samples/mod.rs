//! The way of a request's samples: parse, check, cut into records, publish, and wait if asked to.
//!
//! Everything that can refuse the request comes before the first record is handed to Kafka.

mod batch;
mod deadlines;
mod identity;
mod letters;
mod parse;
mod partial;
mod records;

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{StreamExt, TryStreamExt, stream};
use hvdf_common::channel::Channel;
use hvdf_common::{ChannelKey, FeedName};
use hvdf_formats::{Parsed, ReadOptions};
use hvdf_runtime::{ApiError, ErrorKind};

use self::batch::Batch;
pub(crate) use self::deadlines::Deadlines;
pub(crate) use self::identity::UniqueCounter;
use self::letters::Outcome;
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

/// A [`Destination`] whose one channel has been looked up, since that says how to read.
enum Target {
    Channel(Arc<Channel>),
    ByMeasurement(FeedName),
}

#[derive(Default)]
pub(crate) struct Accepted {
    /// A JSON array, where it was asked for.
    pub(crate) ids: Vec<u8>,
    /// The wait ended before the samples were stored.
    pub(crate) is_pending: bool,
    /// Of a keyed request that waited: the samples that an earlier copy of it had brought.
    pub(crate) repeated_samples: usize,
    /// What the reader has to say of the input.
    pub(crate) notes: Vec<String>,
}

/// A request that Kafka has acknowledged, and what its answer needs.
struct Acknowledged {
    ids: Vec<u8>,
    /// The records to wait for, if the request waits.
    awaited: Option<Published>,
    refused: Option<RefusedLines>,
    notes: Vec<String>,
}

impl Ingest {
    /// A partial write that left lines out is an error, although its other lines are published.
    pub(crate) async fn submit(self: &Arc<Self>, submission: Submission) -> Result<Accepted, ApiError> {
        let deadlines = submission.terms.deadlines;
        let (acknowledged, _permit) = deadlines.until_acknowledged(pin!(self.accept(submission))).await?;
        let Acknowledged { ids, awaited, mut refused, notes } = acknowledged;
        let mut is_pending = false;
        let mut repeated_samples = 0;
        if let Some(published) = awaited {
            let outcome = Box::pin(self.await_samples(published, deadlines)).await;
            repeated_samples = outcome.as_ref().map_or(0, |outcome| outcome.repeated_samples);
            match (outcome.map(|outcome| outcome.dead), &mut refused) {
                (None, _) => is_pending = true,
                (Some(dead), Some(refused)) => dead.add_to(refused),
                (Some(dead), None) => dead.into_error().map_or(Ok(()), Err)?,
            }
        }
        refused
            .and_then(RefusedLines::into_error)
            .map_or(Ok(Accepted { ids, is_pending, repeated_samples, notes }), Err)
    }

    /// Takes a request as far as Kafka's acknowledgement. The permit that is left covers its answer.
    async fn accept(self: &Arc<Self>, submission: Submission) -> Result<(Acknowledged, MemoryPermit), ApiError> {
        let Submission { destination, payload, mut permit, mut options, idempotency_key, terms } = submission;
        options.require_ts = idempotency_key.is_some();
        options.number_lines = terms.accepts_partial;
        let target = match destination {
            Destination::Channel(key) => {
                Target::Channel(self.channel(&key).await.map_err(|error| telemetry::refused(1, error))?)
            }
            Destination::ByMeasurement(feed) => Target::ByMeasurement(feed),
        };
        let parsed = match &target {
            Target::Channel(channel) => self.parse_for(channel, payload, options).await,
            Target::ByMeasurement(_) => self.parse(payload, options).await,
        };
        let mut parsed = parsed.map_err(|error| telemetry::refused(1, error))?;
        let notes = std::mem::take(&mut parsed.notes);
        let count = parsed.samples.len() + parsed.rejects.len();
        let refused = |error| telemetry::refused(count, error);
        // A small body can become large samples, which may yet wait their turn for a core.
        permit.resize(REQUEST_BYTES + parsed.bytes.len() + count * TRACKING_BYTES).map_err(refused)?;

        let batch = self.prepare(target, parsed, idempotency_key, terms).await.map_err(refused)?;
        permit.resize(REQUEST_BYTES + batch.bytes.len() + batch.ids.len()).map_err(refused)?;
        let records_permit = permit.split_off(batch.bytes.len());
        let ingest = self.clone();
        let publish = async move { within_kafka_time(ingest.publish_batch(batch, records_permit, terms)).await };
        let acknowledged = detached(publish).await.map_err(refused)?;
        if let Some(lines) = &acknowledged.refused {
            lines.count_in_metrics();
        }
        Ok((Acknowledged { notes, ..acknowledged }, permit))
    }

    async fn prepare(
        self: &Arc<Self>,
        target: Target,
        mut parsed: Parsed,
        idempotency_key: Option<String>,
        terms: Terms,
    ) -> Result<Batch, ApiError> {
        if !parsed.rejects.is_empty() && !terms.accepts_partial {
            return Err(refusal(parsed.rejects.drain(..).map(|reject| reject.fault), ErrorKind::InvalidSample));
        }
        let channels = match target {
            Target::Channel(channel) => {
                check_one_measurement(&channel.key, &parsed)?;
                Remaining::all(vec![channel])
            }
            Target::ByMeasurement(feed) => Box::pin(self.measurement_channels(&feed, &parsed, terms)).await?,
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
            return Ok(Acknowledged { ids, awaited: None, refused: batch.refused, notes: Vec::new() });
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
        Ok(Acknowledged { ids, awaited, refused, notes: Vec::new() })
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

    /// What became of the samples, once each is stored or a dead letter. `None` if the wait ends before that is known.
    async fn await_samples(&self, mut published: Published, deadlines: Deadlines) -> Option<Outcome> {
        let wait_time = deadlines.wait_time(self.context.settings().ingest.wait_timeout);
        let wait = async {
            let writing = records::writing(published.contents.iter().map(|contents| contents.samples.len()).sum());
            let stored = self.await_stored(&mut published.placed, writing).await?;
            if stored == Stored::NoDeadLetters && published.contents.iter().all(|contents| contents.part.is_none()) {
                return Some(Outcome::default());
            }
            let mongo = self.context.mongo().clone();
            // A failure here is no error: Kafka has the samples, so a 503 would ask for a second copy.
            tokio::spawn(async move { letters::find(&mongo, &published, stored).await }).await.ok()?.ok()
        };
        tokio::time::timeout(wait_time, wait).await.ok()?
    }
}

fn check_one_measurement(key: &ChannelKey, parsed: &Parsed) -> Result<(), ApiError> {
    let [first, second, ..] = &parsed.measurements[..] else { return Ok(()) };
    let feed = &key.feed;
    let message = format!(
        "the measurements {first:?} and {second:?} cannot share a channel; send them to /api/v2/write?bucket={feed}"
    );
    Err(ApiError::new(ErrorKind::InvalidSample, message))
}

/// Runs one step for each channel of a request, several at a time.
async fn side_by_side<T>(
    steps: Vec<impl Future<Output = Result<Result<T, ApiError>, ApiError>>>,
) -> Result<Remaining<T>, ApiError> {
    Ok(Remaining::new(stream::iter(steps).buffered(CHANNELS_AT_ONCE).try_collect().await?))
}
