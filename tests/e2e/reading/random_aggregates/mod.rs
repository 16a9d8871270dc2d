//! Random questions about random samples get the answers of a plain calculation, from every layout.
//!
//! The samples span a year with both changes of the clocks, and no slice lines up with an interval. `AGGREGATE_SEED`
//! picks other samples and questions.

mod plain;

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use self::plain::{MAX_EXACT_NUMBERS, MINUTE_MS, Question, Rows, ts_of};
use super::*;
use crate::packed::pack;

const DAY_MS: i64 = 1440 * MINUTE_MS;
/// 2023-12-01.
const START_MS: i64 = 1_701_388_800_000;
const DAYS: i64 = 400;
/// The days since the start on which the clocks changed in New York and in Paris.
const CLOCK_CHANGES: [i64; 4] = [100, 121, 331, 338];
const ROLLUP_PERIOD_MS: i64 = 15 * MINUTE_MS;
const SLICES: &str = "collection_period: 4321987654";
const OPS: [&str; 15] = [
    "increase", "rate", "min", "max", "mean", "sum", "count", "first", "last", "median", "p0", "p12.5", "p95", "p99.9",
    "stddev",
];

/// In the order of time. Source `a` has integers, `b` doubles, and the others both, and also null or no value.
fn random_samples(random: &mut StdRng) -> Vec<Value> {
    let mut times: BTreeSet<i64> = (0..1400).map(|_| random.random_range(0..DAYS * DAY_MS)).collect();
    for day in CLOCK_CHANGES {
        times.extend((0..300).map(|_| day * DAY_MS + random.random_range(-DAY_MS / 2..DAY_MS)));
        times.extend((-3..9).map(|hour| day * DAY_MS + hour * 60 * MINUTE_MS));
    }
    let sources = [json!("a"), json!("b"), json!({"rack": 7}), Value::Null];
    let mut counters = [0; 4];
    let sample = |ts: i64| {
        let source = random.random_range(0..sources.len());
        let counter = &mut counters[source];
        *counter = random.random_range(0..300) + if random.random_bool(0.03) { 0 } else { *counter };
        let value = match [0, 1, random.random_range(0..4)][source.min(2)] {
            0 => json!(counter),
            1 => json!(f64::from(*counter) + 0.1),
            2 => json!(f64::from(*counter) / 8.0),
            _ => Value::Null,
        };
        let kind = [json!("x"), json!("y"), json!(3), json!(true)].choose(random).cloned();
        let mut sample = json!({"ts": START_MS + ts, "source": sources[source], "data": {"v": value, "kind": kind}});
        if source > 0 {
            sample["tags"] = json!({"host": format!("host {}", source % 2)});
        }
        sample
    };
    times.into_iter().map(sample).collect()
}

fn random_question(random: &mut StdRng, every: &'static str) -> Question {
    // A filled answer of short intervals gets a short window.
    let is_short = ["1h", "6h"].contains(&every);
    let fill = ["null", "previous", "linear", "-1.5"].choose(random).copied().filter(|_| random.random_bool(0.5));
    let middle = START_MS + CLOCK_CHANGES.choose(random).unwrap() * DAY_MS;
    let reach = if is_short { 3 } else { DAYS / 2 } * DAY_MS / ROLLUP_PERIOD_MS;
    let mut end = |sign: i64| {
        let is_given = (is_short && fill.is_some()) || random.random_bool(0.5);
        is_given.then(|| middle + sign * random.random_range(1..reach) * ROLLUP_PERIOD_MS)
    };
    let (from, to) = (end(-1), end(1));
    let by = ["", "", "source", "source.rack", "tags.host", "data.kind", "tags.host,data.kind", "data.kind,source"];
    let op_count = random.random_range(1..=OPS.len());
    Question {
        every,
        offset_minutes: if every == "all" { 0 } else { *[0, 0, 360, -90, 15].choose(random).unwrap() },
        zone: ["UTC", "America/New_York", "Europe/Paris", "Asia/Kolkata"].choose(random).unwrap(),
        from,
        to,
        by: by.choose(random).unwrap().split_terminator(',').collect(),
        ops: OPS.choose_multiple(random, op_count).copied().collect(),
        fill,
    }
}

/// The nearest question that rollups can answer. They know a time only to their period, so `all` needs its start.
fn for_rollups(mut question: Question) -> Question {
    question.ops.retain(|op| !["increase", "rate"].contains(op));
    question.ops.extend(question.ops.is_empty().then_some("median"));
    question.by.retain(|path| path.starts_with("source"));
    question.from = question.from.or((question.every == "all").then_some(START_MS));
    question
}

fn assert_answer(answer: &[Value], question: &Question, (expected, most_values): &(Rows, usize), context: &str) {
    let keys: Vec<_> = answer.iter().map(|row| (ts_of(row), question.group_of(row))).collect();
    assert!(keys.is_sorted_by_key(|key| key.0), "{context}: the rows are out of order");
    let first_odd = BTreeSet::from_iter(&keys).symmetric_difference(&expected.keys().collect()).next().cloned();
    assert_eq!((first_odd, keys.len()), (None, expected.len()), "{context}");
    for (row, key) in answer.iter().zip(&keys) {
        for (op, right) in question.ops.iter().zip(&expected[key]) {
            let is_sketched = *most_values > MAX_EXACT_NUMBERS && (op.starts_with('p') || *op == "median");
            let found = row["data"]["v"].get(op);
            let is_right = match found.and_then(Value::as_f64).zip(right.as_ref().and_then(Value::as_f64)) {
                Some((found, right)) => (found - right).abs() <= right.abs() * if is_sketched { 0.01 } else { 1e-9 },
                None => found == right.as_ref(),
            };
            assert!(is_right, "{context}: the {op} of {key:?} is {found:?}, not {right:?}");
        }
    }
}

#[test]
fn every_layout_agrees_with_a_plain_calculation() {
    let seed = std::env::var("AGGREGATE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = &mut StdRng::seed_from_u64(seed);
    let samples = random_samples(random);
    let bed = Bed::new();
    let server = bed.server();
    let rollup_ops = ["min", "max", "count", "total", "first", "last", "sketch"];
    let configs = [
        ("raw", SLICES.to_owned()),
        ("keyed", DOCUMENT_IDS.to_owned()),
        ("packed", format!("{SLICES}, storage: {{type: 'packed'}}")),
        ("packed_whole", "storage: {type: 'packed'}".to_owned()),
        ("rollup", format!("{SLICES}, {}", aggregates::rollup_config(ROLLUP_PERIOD_MS, &rollup_ops))),
    ];
    let channels = configs.each_ref().map(|(channel, config)| (*channel, config.as_str()));

    // Samples come late and in any order, so that runs and fresh blocks overlap in time.
    let mut shuffled = samples.clone();
    shuffled.shuffle(random);
    load(&bed, &server, &channels, &shuffled[500..]);
    for late in [&shuffled[100..500], &shuffled[..100]] {
        ["packed", "packed_whole"].iter().for_each(|channel| pack(&server, &bed, channel));
        load(&bed, &server, &channels, late);
    }

    let everies = ["1h", "6h", "day", "week", "month", "quarter", "year", "all"].repeat(5);
    let mut questions: Vec<_> = everies.into_iter().map(|every| random_question(random, every)).collect();
    // All samples together are more than are kept exactly.
    questions.push(Question {
        from: None,
        to: None,
        by: Vec::new(),
        ops: OPS.into(),
        ..random_question(random, "all")
    });
    for question in questions {
        let asked = [for_rollups(question.clone()), question].map(|it| (it.calculate(&samples), it));
        for (channel, _) in channels {
            let (expected, question) = &asked[usize::from(channel != "rollup")];
            let parameters = question.parameters();
            let answer = server.get(&url(&bed, &format!("{channel}/aggregate"), &parameters)).expect(200).array();
            assert_answer(&answer, question, expected, &format!("seed {seed}, {channel}?{parameters}"));
        }
    }
}
