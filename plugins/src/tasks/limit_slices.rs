//! `limit_slices`: drops old slices. One that starts in the future is neither counted nor measured from, so that a
//! sample with a wrong date cannot push out the real data.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hvdf_common::plugin::{Registry, Task, TaskContext};
use hvdf_common::{Outage, Period, SliceId, Timestamp};

use crate::count::Count;

pub(super) fn register(registry: &mut Registry) {
    let names = ["limit_slices", "com.mongodb.hvdf.tasks.LimitCollectionsTask"];
    registry.register::<dyn Task, Limits>(&names, |limits, _| match limits {
        Limits { by_count: Count(0), by_time: Duration::ZERO, by_age: Duration::ZERO } => {
            Err("needs by_count, by_time or by_age".into())
        }
        limits => Ok(Arc::new(limits)),
    });
}

/// A slice goes once any of the limits says so. Zero is no limit, as in the original.
#[derive(serde::Deserialize)]
struct Limits {
    /// Keep the newest slices, this many.
    #[serde(default = "no_count")]
    by_count: Count<0>,
    /// Drop those that start more than this before the newest one's start.
    #[serde(default, deserialize_with = "Period::read_delay")]
    by_time: Duration,
    /// Drop those whose every millisecond is more than this before now.
    #[serde(default, deserialize_with = "Period::read_delay")]
    by_age: Duration,
}

fn no_count() -> Count<0> {
    Count(0)
}

impl Limits {
    /// Takes the slices with their spans, oldest first, and answers those to drop, oldest first.
    fn expired(&self, slices: &[(SliceId, RangeInclusive<i64>)], now: Timestamp) -> Vec<SliceId> {
        // Slice 0 also holds the period before 1970, but is one period before slice 1 like any other.
        let start = |span: &RangeInclusive<i64>| if span.contains(&0) { 0 } else { *span.start() };
        let begun = &slices[..slices.partition_point(|(_, span)| start(span) <= now.millis())];
        let Some((_, newest)) = begun.last() else { return Vec::new() };
        let past = |limit: Duration, later: i64, earlier: i64| {
            !limit.is_zero() && later.saturating_sub(earlier) > limit.as_millis() as i64
        };
        let is_expired = |index: usize, span: &RangeInclusive<i64>| {
            (1..begun.len() - index).contains(&self.by_count.get())
                || past(self.by_time, start(newest), start(span))
                || past(self.by_age, now.millis(), *span.end())
        };
        let expired = begun.iter().enumerate().filter(|(index, (_, span))| is_expired(*index, span));
        expired.map(|(_, (slice, _))| *slice).collect()
    }
}

#[async_trait]
impl Task for Limits {
    async fn run(&self, context: &TaskContext) -> Result<String, Outage> {
        let slicing = &context.channel.slicing;
        if slicing.slice_of(context.now) == SliceId::Whole {
            return Ok("has nothing to drop: the channel has no time_slicing".into());
        }
        let slices: Vec<_> = context.slices.iter().filter_map(|id| Some((*id, slicing.span_ms(*id)?))).collect();
        let expired = self.expired(&slices, context.now);
        for slice in &expired {
            let collection = context.collection(*slice);
            collection.drop().await?;
            tracing::info!(feed = context.database.name(), slice = ?collection.name(), "dropped an expired slice");
        }
        Ok(format!("dropped {} of {} slices", expired.len(), slices.len()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// Slices of 10 ms, at the time 55.
    fn expired(limits: Value, numbers: &[i64]) -> Vec<SliceId> {
        let span = |number: i64| if number == 0 { -9..=9 } else { number * 10..=number * 10 + 9 };
        let slices: Vec<_> = numbers.iter().map(|number| (SliceId::Numbered(*number), span(*number))).collect();
        serde_json::from_value::<Limits>(limits).unwrap().expired(&slices, Timestamp::new(55).unwrap())
    }

    #[test]
    fn each_limit_drops_the_oldest_and_a_future_slice_changes_nothing() {
        for (limits, dropped) in [
            (json!({"by_count": 2}), &[0, 1][..]),
            (json!({"by_count": 4, "by_time": 0}), &[]),
            (json!({"by_time": 40}), &[]),
            (json!({"by_time": 39, "by_count": 0}), &[0]),
            (json!({"by_age": 36}), &[0]),
            (json!({"by_age": 35}), &[0, 1]),
            (json!({"by_age": 1}), &[0, 1, 2, 4]),
            (json!({"by_count": 3, "by_time": 20}), &[0, 1]),
        ] {
            let dropped: Vec<_> = dropped.iter().copied().map(SliceId::Numbered).collect();
            assert_eq!(expired(limits.clone(), &[0, 1, 2, 4]), dropped, "{limits}");
            assert_eq!(expired(limits.clone(), &[0, 1, 2, 4, 6, 9000]), dropped, "{limits}");
            assert_eq!(expired(limits, &[9000]), []);
        }
    }
}
