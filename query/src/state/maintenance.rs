//! The work that a channel's writers have before them: a conversion, and range deletes.

use std::time::Duration;

use hvdf_common::Outage;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MAINTENANCE, MongoDb, RangeDelete};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

/// How long a range delete that was given up stays among the problems.
const FAILURE_SHOWN: Duration = Duration::from_hours(24);

#[derive(Serialize, ToSchema)]
#[schema(as = ConversionState)]
pub(super) struct Conversion {
    /// The former `time_slicing` and `storage`.
    from: Value,
    started: i64,
    /// `waiting` for a writer, `copying`, or `dropping` the last former slices.
    stage: &'static str,
    /// Samples, or rollups.
    copied: i64,
    /// An estimate of how many there are to copy. Null while it is waiting.
    total: Option<i64>,
    /// From 0 to 100.
    percent: i64,
    /// The samples from this time on have the new layout. Null unless it is copying.
    converted_from: Option<i64>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = RangeDeleteState)]
pub(super) struct PendingDelete {
    from: i64,
    to: i64,
    requested: i64,
    /// How many samples it is removing. Null while it waits for those that were sent before it to be stored.
    count: Option<i64>,
}

impl Conversion {
    pub(super) fn of(entry: &CatalogEntry, channel: Option<&Channel>) -> Option<Self> {
        let (started, progress) = (entry.conversion.as_ref()?.started, entry.copy_progress()?);
        let (stage, percent) = match progress.total {
            _ if progress.left().is_empty() => ("dropping", 100),
            Some(total) => ("copying", (100 * progress.copied / total.max(1)).min(99)),
            None => ("waiting", 0),
        };
        let former = channel.and_then(|channel| channel.former.as_ref()).map(|former| &former.config);
        Some(Self {
            from: json!(former),
            started: started.timestamp_millis(),
            stage,
            copied: progress.copied,
            total: progress.total,
            percent,
            converted_from: (stage == "copying" && progress.copied > 0).then_some(progress.boundary),
        })
    }
}

impl PendingDelete {
    pub(super) fn of(delete: &RangeDelete) -> Self {
        let window = delete.window();
        Self {
            from: window.first,
            to: window.last + 1,
            requested: delete.requested.timestamp_millis(),
            count: delete.count,
        }
    }
}

pub(super) async fn problems(mongo: &MongoDb, entry: &CatalogEntry) -> Result<Vec<String>, Outage> {
    let mut problems = Vec::new();
    let starts = entry.conversion.iter().map(|conversion| conversion.started);
    if let Some(since) = starts.chain(entry.range_deletes.iter().map(|delete| delete.requested)).min() {
        let runs = mongo.task_runs(&entry.key).await?;
        let last = runs.into_iter().find(|run| run.name == MAINTENANCE).and_then(|run| run.last);
        let work = if entry.range_deletes.is_empty() { "the conversion" } else { "a range delete" };
        let failure = last.filter(|last| !last.ok && last.at >= since);
        problems.extend(failure.map(|last| format!("{work} failed, and is tried again: {}", last.message)));
    }
    if entry.has_range_deletes {
        for ended in mongo.failed_deletes(&entry.key, FAILURE_SHOWN).await? {
            let PendingDelete { from, to, .. } = PendingDelete::of(&ended.delete);
            problems.push(format!(
                "the range delete from {from} to {to} was given up: {}",
                ended.failure.unwrap_or_default()
            ));
        }
    }
    Ok(problems)
}
