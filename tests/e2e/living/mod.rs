//! Changes to a channel that is in use: conversions, a feed's defaults, range deletes and corrections.

mod conversions;
mod corrections;
mod defaults;
mod range_deletes;

use crate::harness::*;
use crate::replays::{await_read, reset};

fn keyed(on_duplicate: &str) -> Value {
    json!({"type": "raw", "config": {"id_factory": {"type": "source_time_document"}, "on_duplicate": on_duplicate}})
}

/// Rollups of 10 ms.
fn rollup() -> Value {
    let ops = ["count", "total"].map(|op| json!({"type": op, "config": {"data.v": true}}));
    json!({"type": "rollup", "config": {"document_period": 10, "rollup_ops": ops}})
}

/// A sample for each of these times, with the time as its value, from the sources `a`, `b` and `c` in turn.
fn samples(times: impl IntoIterator<Item = i64>) -> Value {
    let sample = |ts: i64| json!({"ts": ts, "source": (["a", "b", "c"][ts.rem_euclid(3) as usize]), "data": {"v": ts}});
    times.into_iter().map(sample).collect()
}

#[track_caller]
fn configure(server: &Http, bed: &Bed, channel: &str, config: Value) {
    server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
}

#[track_caller]
fn post(server: &Http, bed: &Bed, channel: &str, samples: Value) -> Vec<Value> {
    server.post(&bed.path(&format!("{channel}/data?wait=true")), samples).expect(200).array()
}

/// All of a channel, oldest first.
#[track_caller]
fn export(server: &Http, bed: &Bed, channel: &str) -> Vec<Value> {
    let answer = server.get(&bed.path(&format!("{channel}/data?order=asc&format=ndjson"))).expect(200);
    answer.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn times(server: &Http, bed: &Bed, channel: &str) -> Vec<i64> {
    export(server, bed, channel).iter().map(|sample| sample["ts"].as_i64().unwrap()).collect()
}

fn state(server: &Http, bed: &Bed, channel: &str) -> Value {
    server.get(&bed.path(channel)).expect(200).json()
}

fn topics(bed: &Bed, channels: &[&str]) -> Vec<String> {
    channels.iter().map(|channel| bed.topic(channel)).collect()
}
