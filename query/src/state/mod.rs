//! How a channel is doing, put together from hvdf's metadata, the writers' reports and MongoDB's statistics.

mod maintenance;
mod slices;
mod status;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bson::DateTime;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, Note, Notes, TaskRun};
use hvdf_common::{ChannelKey, Outage, Period, SliceName};
use hvdf_runtime::ApiError;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use self::maintenance::{Conversion, PendingDelete};
use self::slices::Stored;
use self::status::Writer;
pub(crate) use self::status::{Reports, Status};
use crate::admission::ReadPermit;
use crate::reader::Reader;
use crate::request::Criteria;
use crate::select::{Look, Selection};

/// How long a note stays among the warnings after the last sample that gave it.
const NOTE_SHOWN: Duration = Duration::from_hours(24);

/// A channel's state. Times are milliseconds since 1970.
#[derive(Serialize, ToSchema)]
pub(crate) struct ChannelState {
    feed: String,
    #[serde(flatten)]
    status: Status,
    /// Whether anybody has configured it or stored anything in it.
    exists: bool,
    /// Its Kafka topic. Null where the name would be too long for one.
    topic: Option<String>,
    /// The configuration in effect.
    config: Value,
    /// The time that one rollup covers. Null where the channel keeps raw samples.
    rollup_period_ms: Option<i64>,
    /// The samples that had none of the rollup's fields, and so left no trace. Null where the channel keeps raw samples.
    samples_without_fields: Option<i64>,
    #[serde(flatten)]
    stored: Stored,
    /// Present until a conversion has ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    conversion: Option<Conversion>,
    /// The range deletes that have not ended, in their order.
    range_deletes: Vec<PendingDelete>,
    /// The live writers of its pool.
    writers: Vec<Writer>,
    tasks: Vec<Task>,
    listener_calls: ListenerCalls,
    /// The latest records that Kafka removed before they were stored.
    losses: Vec<Loss>,
    /// Unknown keys of a stored configuration, collections that its slicing never makes, what was noticed in its samples, and
    /// what its writers report.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = TaskState)]
struct Task {
    name: String,
    period_ms: i64,
    /// Null until a run has ended.
    last: Option<TaskResult>,
}

#[derive(Serialize, ToSchema)]
struct TaskResult {
    ok: bool,
    message: String,
    at: i64,
    writer: String,
}

#[derive(Serialize, ToSchema)]
struct ListenerCalls {
    /// Calls that are being made, or will be.
    waiting: u64,
    /// Calls that have failed too often, and wait for an operator.
    failed: u64,
}

/// The offsets `from` up to `to` of a partition.
#[derive(Serialize, ToSchema)]
struct Loss {
    /// The input topic. Absent for the channel's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
    partition: i32,
    from: i64,
    to: i64,
    at: i64,
}

/// What a channel's [`Status`] is made from, beside the writers' reports.
pub(crate) struct Facts {
    entry: CatalogEntry,
    /// An `Err` lists why not even its slicing and storage can be built here.
    channel: Result<Arc<Channel>, Vec<String>>,
    dead_letters: u64,
    tasks: Vec<Task>,
    listener_calls: ListenerCalls,
    /// What has gone wrong in its conversion and its range deletes.
    maintenance_problems: Vec<String>,
}

impl Facts {
    fn entry(&self) -> &CatalogEntry {
        &self.entry
    }

    /// Uses the driver, and so belongs in a step of a deadline.
    pub(crate) async fn gather(reader: Reader, entry: CatalogEntry) -> Result<Self, Outage> {
        let mongo = reader.mongo();
        let key = &entry.key;
        let channel = reader.context.channel(&entry).map_err(|error| error.messages());
        let mut tasks = Vec::new();
        let mut listener_calls = ListenerCalls { waiting: 0, failed: 0 };
        if let Ok(channel) = &channel
            && !channel.tasks.is_empty()
        {
            tasks = tasks_of(channel, mongo.task_runs(key).await?);
        }
        // A listener that has been taken out of the configuration can have left calls behind.
        if entry.config.is_some() {
            let counts = reader.context.calls().counts(Some(key)).await?;
            listener_calls = ListenerCalls { waiting: counts.waiting, failed: counts.failed };
        }
        let dead_letters = mongo.count_dead_letters(key).await?;
        let maintenance_problems = maintenance::problems(&mongo, &entry).await?;
        Ok(Self { entry, dead_letters, channel, tasks, listener_calls, maintenance_problems })
    }
}

fn tasks_of(channel: &Channel, runs: Vec<TaskRun>) -> Vec<Task> {
    let last = |name: &str| {
        let last = runs.iter().find(|run| run.name == name)?.last.clone()?;
        Some(TaskResult { ok: last.ok, message: last.message, at: last.at.timestamp_millis(), writer: last.writer })
    };
    let tasks = channel.tasks.iter();
    tasks
        .map(|task| Task { name: task.name.clone(), period_ms: task.period.millis(), last: last(&task.name) })
        .collect()
}

impl ChannelState {
    pub(crate) async fn read(reader: &Reader, permit: &ReadPermit, key: &ChannelKey) -> Result<Self, ApiError> {
        let (own_reader, own_key) = (reader.clone(), key.clone());
        let began = Instant::now();
        let gather = async move {
            let mongo = own_reader.mongo();
            let facts = Facts::gather(own_reader, mongo.catalog_entry(&own_key).await?).await?;
            let notes = mongo.notes(&own_key).await?;
            Ok::<_, Outage>((
                facts,
                notes,
                mongo.writer_reports(Some(&own_key)).await?,
                mongo.slice_names(&own_key).await?,
            ))
        };
        let (facts, notes, reports, slices) = reader.metadata_deadline().run(gather).await?;
        let reports = Reports::new(reports);
        let status = Status::new(&facts, &reports);
        let writers = reports.writers(&facts);
        let Facts { entry, channel, tasks, listener_calls, .. } = facts;
        let channel = channel.ok();
        let look = channel.clone().map(|channel| Look::new(channel, entry.clone(), &slices, began));
        let samples = look.map(|look| Selection::new(&reader.context, &permit.mongo, look, Criteria::default()));
        let mut warnings = channel.as_ref().map(|channel| own_warnings(channel, &slices)).unwrap_or_default();
        warnings.extend(channel.iter().flat_map(|channel| noted_warnings(channel, &notes)));
        warnings.extend(reports.warnings(key));
        let stored_config = || serde_json::from_str(entry.config.as_deref()?).ok();
        let loss = |loss: &hvdf_common::mongo::Loss| Loss {
            topic: loss.topic.clone(),
            partition: loss.partition,
            from: loss.from,
            to: loss.to,
            at: loss.at.timestamp_millis(),
        };
        Ok(Self {
            feed: key.feed.to_string(),
            exists: entry.revision.is_some() || entry.from_original || !slices.is_empty(),
            conversion: Conversion::of(&entry, channel.as_deref()),
            range_deletes: entry.range_deletes.iter().map(PendingDelete::of).collect(),
            topic: reader.context.topic_in_catalog(&entry).map(|topic| topic.to_string()),
            config: channel.as_ref().map(|channel| channel.config.clone()).or_else(stored_config).unwrap_or_default(),
            rollup_period_ms: samples.as_ref().and_then(|samples| samples.storage.summary_period()).map(Period::millis),
            samples_without_fields: channel
                .filter(|channel| channel.storage.summarizes())
                .map(|_| notes.samples_without_fields()),
            warnings,
            stored: Stored::read(reader, &entry, samples.as_ref(), &slices).await?,
            losses: entry.losses.iter().map(loss).collect(),
            status,
            writers,
            tasks,
            listener_calls,
        })
    }
}

fn noted_warnings(channel: &Channel, notes: &Notes) -> Vec<String> {
    let unused_time_field = notes.unused_time_field.iter().filter(|_| !channel.input.options.contains_key("ts_field"));
    let is_recent = |note: &&Note| DateTime::now().saturating_duration_since(note.at) < NOTE_SHOWN;
    let recent = unused_time_field.chain(&notes.direct_record).filter(is_recent);
    let mut warnings: Vec<_> = recent.map(|note| note.text.clone()).collect();
    if let (Some(rollup), count @ 1..) = (channel.storage.rollup(), notes.samples_without_fields()) {
        let paths: BTreeSet<_> = rollup.fields.iter().map(|field| field.path.as_str()).collect();
        let paths = Vec::from_iter(paths).join(", ");
        warnings.push(format!("samples that had none of the rollup's fields ({paths}), and so left no trace: {count}"));
    }
    warnings
}

fn own_warnings(channel: &Arc<Channel>, slices: &[SliceName]) -> Vec<String> {
    let mut warnings = channel.warnings.clone();
    let count_and_example = |is_meant: &dyn Fn(&SliceName) -> bool| {
        let mut meant = slices.iter().filter(|name| is_meant(name));
        meant.next().map(|name| (1 + meant.count(), name.collection(&channel.key.channel)))
    };
    let is_foreign =
        |name: &SliceName| channel.layout_of(name.generation).is_some_and(|layout| layout.span(name.id).is_none());
    if let Some((count, example)) = count_and_example(&is_foreign) {
        warnings
            .push(format!("time_slicing never makes collections such as {example}: reads pass over {count} of them"));
    }
    if let Some((count, example)) = count_and_example(&|name| channel.layout_of(name.generation).is_none()) {
        let cause = "they have documents that no read had shown, and that were not copied";
        warnings.push(format!("a conversion has left {count} collections such as {example}: {cause}"));
    }
    warnings
}
