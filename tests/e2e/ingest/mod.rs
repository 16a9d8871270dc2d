//! The write routes, a file for each behaviour.

mod backpressure;
mod configuration;
mod dead_letters;
mod deletes;
mod idempotency;
mod influx;
mod names;
mod refusals;
mod requests;
mod telegraf;
mod topics;

use crate::harness::*;

const COUNTING: &str = r#"{storage: {type: "rollup", config: {document_period: {hours: 1},
    rollup_ops: [{type: "count", config: {"data.v": true}}]}}}"#;
/// Refuses `data.v` below 0, behind `batching`, where only a writer sees it.
const STRICT_IN_THE_WRITER: &str = r#"{interceptors: [{type: "batching", config: {max_batch_age: 20}},
    {type: "validate", config: {rules: [{expr: "data.v >= 0", message: "v is {data.v}"}]}}]}"#;

/// A sample for each value, at its index as time, from seven sources.
fn samples(values: impl IntoIterator<Item = i64>) -> Value {
    let sample = |(ts, v)| json!({"ts": ts, "source": format!("s{}", ts % 7), "data": {"v": v}});
    values.into_iter().enumerate().map(sample).collect()
}

/// How many records have ever been published to a channel.
fn published(bed: &Bed, channel: &str) -> i64 {
    bed.end_offsets(&bed.topic(channel)).iter().sum()
}

/// The `data.v` of a channel's samples, oldest first.
fn values(server: &Http, bed: &Bed, channel: &str) -> Vec<Value> {
    let found = server.get(&bed.path(&format!("{channel}/data?order=asc&limit=100000"))).expect(200).array();
    found.iter().map(|sample| sample["data"]["v"].clone()).collect()
}

/// The sum of the counts in a [`COUNTING`] channel.
fn counted(server: &Http, bed: &Bed, channel: &str) -> i64 {
    values(server, bed, channel).iter().map(|v| v["count"].as_i64().unwrap()).sum()
}

/// Runs two requests at the same time.
fn together<T: Send>(first: impl FnOnce() -> T + Send, second: impl FnOnce() -> T) -> [T; 2] {
    std::thread::scope(|scope| {
        let (first, second) = (scope.spawn(first), second());
        [first.join().unwrap(), second]
    })
}
