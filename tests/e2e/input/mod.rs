//! A channel's `input`: how its records are read, and from which topics.

mod avro;
mod changes;
mod options;
mod times;
mod topics;

use crate::harness::*;
use crate::replays::{await_read, reset};

/// The name of a topic outside the bed's prefix.
fn foreign(bed: &Bed, name: &str) -> String {
    format!("plant{}.{name}", bed.id)
}

#[track_caller]
fn set_input(server: &Http, bed: &Bed, channel: &str, input: Value) {
    server.put(&bed.path(&format!("{channel}/config")), json!({"input": input})).expect(204);
}

/// A channel's samples or rollups without their ids, oldest first.
fn read(server: &Http, bed: &Bed, channel: &str) -> Vec<Value> {
    let mut samples = server.get(&bed.path(&format!("{channel}/data?order=asc&limit=1000"))).expect(200).array();
    for sample in &mut samples {
        sample.as_object_mut().unwrap().shift_remove("_id");
    }
    samples
}

#[track_caller]
fn await_samples(server: &Http, bed: &Bed, channel: &str, expected: Value) {
    eventually_eq(&format!("the samples of {channel}"), expected, || Value::from(read(server, bed, channel)));
}

#[track_caller]
fn await_letters(server: &Http, bed: &Bed, channel: &str, count: usize) -> Vec<Value> {
    let letters = || server.get(&bed.path(&format!("{channel}/dead-letters"))).expect(200).array();
    eventually_eq(&format!("the dead letters of {channel}"), count, || letters().len());
    letters()
}

fn replay(server: &Http, bed: &Bed, channel: &str) {
    server.post(&bed.path(&format!("{channel}/dead-letters/replay?wait=true")), "").expect(200);
}

/// Waits until a list in the channel's state has a line with this text.
#[track_caller]
fn await_in_state(server: &Http, bed: &Bed, channel: &str, list: &str, text: &str) {
    let lines = || server.get(&bed.path(channel)).expect(200).json()[list].clone();
    let has_text = || lines().as_array().unwrap().iter().any(|line| line.as_str().unwrap().contains(text));
    assert!(poll_for(DEADLINE, || has_text().then_some(())).is_some(), "`{text}` is not in the {list} {}", lines());
}
