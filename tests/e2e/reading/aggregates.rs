//! Aggregates equal a plain calculation, however intervals and slices overlap.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const ALL_OPS: &str = "fields=data.v&ops=min,max,mean,sum,count,first,last";
const HOUR_MS: i64 = 3_600_000;

fn rollup_config(period_ms: i64, ops: &[&str]) -> String {
    let ops: Vec<_> = ops.iter().map(|op| json!({"type": op, "config": {"data.v": true}})).collect();
    format!("storage: {}", json!({"type": "rollup", "config": {"document_period": period_ms, "rollup_ops": ops}}))
}

/// Samples in time order. Their values are quarters, which add up exactly in any order.
fn random_samples(times: impl Iterator<Item = i64>) -> Vec<Value> {
    let mut random = StdRng::seed_from_u64(8);
    let sample = |ts| {
        let (source, value) =
            (["a", "b", "c"][random.random_range(0..3)], f64::from(random.random_range(-400..400)) / 4.0);
        json!({"ts": ts, "source": source, "data": {"v": value}})
    };
    times.map(sample).collect()
}

fn calculate(samples: &[Value], by_source: bool, start_of: impl Fn(i64) -> i64) -> Vec<Value> {
    let mut groups: BTreeMap<_, Vec<f64>> = BTreeMap::new();
    for sample in samples {
        let key = (start_of(sample["ts"].as_i64().unwrap()), sample["source"].as_str().filter(|_| by_source));
        groups.entry(key).or_default().push(sample["data"]["v"].as_f64().unwrap());
    }
    let interval = |((ts, source), values): ((i64, Option<&str>), Vec<f64>)| {
        let (sum, extreme) =
            (values.iter().sum::<f64>(), |pick: fn(f64, f64) -> f64| values.iter().copied().reduce(pick));
        let results = json!({
            "min": extreme(f64::min), "max": extreme(f64::max), "mean": sum / values.len() as f64, "sum": sum,
            "count": values.len(), "first": values.first(), "last": values.last(),
        });
        match source {
            Some(source) => json!({"ts": ts, "source": source, "data": {"v": results}}),
            None => json!({"ts": ts, "data": {"v": results}}),
        }
    };
    groups.into_iter().map(interval).collect()
}

#[test]
fn intervals_that_straddle_slices_are_merged_exactly() {
    let bed = Bed::new();
    let server = bed.server();
    let samples = random_samples((-2000..3000).step_by(7));
    let keyed = format!("collection_period: 730, {DOCUMENT_IDS}");
    let rollup = rollup_config(50, &["min", "max", "count", "total", "first", "last"]) + ", collection_period: 730";
    let channels = [("whole", ""), ("sliced", "collection_period: 730"), ("keyed", &keyed), ("rollup", &rollup)];
    load(&bed, &server, &channels, &samples);
    for (channel, _) in channels {
        for every in [100, 450, 2000, 100_000] {
            let read = |more: &str| {
                let parameters = format!("every={every}&{ALL_OPS}&{more}");
                server.get(&url(&bed, &format!("{channel}/aggregate"), &parameters)).expect(200).array()
            };
            let start_of = |ts: i64| ts.div_euclid(every) * every;
            assert_eq!(read(""), calculate(&samples, false, start_of), "{channel}, every {every}");
            assert_eq!(read("by=source"), calculate(&samples, true, start_of), "{channel}, every {every}");
            let is_chosen =
                |sample: &&Value| (-850..1250).contains(&sample["ts"].as_i64().unwrap()) && sample["source"] == "b";
            let chosen = calculate(&samples.iter().filter(is_chosen).cloned().collect::<Vec<_>>(), false, start_of);
            assert_eq!(read("from=-850&to=1250&source=b"), chosen, "{channel}, every {every}");
            assert_eq!(read("from=-850&to=1250&query={source: 'b'}"), chosen, "{channel}, every {every}");
        }
    }
}

#[test]
fn days_follow_the_zone_through_both_clock_changes() {
    let bed = Bed::new();
    let server = bed.server();
    let around = |day: &str| {
        let start = day.parse::<jiff::Timestamp>().unwrap().as_millisecond();
        (-48..72).map(move |hour| start + hour * HOUR_MS)
    };
    let samples = random_samples(around("2014-03-09T00:00Z").chain(around("2014-11-02T00:00Z")));
    let rollup = rollup_config(HOUR_MS, &["min", "max", "count", "total", "first", "last"]);
    load(&bed, &server, &[("raw", "collection_period: 100000000"), ("hourly", &rollup)], &samples);
    let midnight = |ts| {
        let local = jiff::Timestamp::from_millisecond(ts).unwrap().in_tz("America/New_York").unwrap();
        local.start_of_day().unwrap().timestamp().as_millisecond()
    };
    let expected = calculate(&samples, false, midnight);
    assert!([23, 25].iter().all(|hours| expected.iter().any(|day| day["data"]["v"]["count"] == *hours)));
    for route in ["raw/aggregate", "hourly/aggregate"] {
        let days = server.get(&url(&bed, route, &format!("every=1d&tz=America/New_York&{ALL_OPS}")));
        assert_eq!(days.expect(200).array(), expected, "{route}");
    }
}

#[test]
fn numbers_stay_whole_and_other_values_only_count() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let values = [
        doc! {"v": "n/a", "sky": "rain"},
        doc! {"v": (1_i64 << 60) + 1, "a.b": 2},
        doc! {"v": null, "a.b": 3},
        doc! {"v": 2, "sky": "sun", "$net": 4},
        doc! {"v": [9]},
    ];
    insert(&bed, "c_raw_", values.into_iter().zip(0..).map(|(data, ts)| stored_sample(ts, 0, doc! {"data": data})));
    insert(&bed, "c_raw_", [stored_sample(5, 0, doc! {"data": 7}), stored_sample(15, 0, doc! {})]);
    let parameters = r"every=10&fields=data.v,data.sky,data.a\.b,data.$net,data.none&ops=min,max,sum,count,first";
    let big = (1_i64 << 60) + 1;
    let expected = json!([{"ts": 0, "data": {
        "v": {"min": 2, "max": big, "sum": big + 2, "count": 4, "first": "n/a"},
        "sky": {"count": 2, "first": "rain"},
        "a.b": {"min": 2, "max": 3, "sum": 5, "count": 2, "first": 2},
        "$net": {"min": 4, "max": 4, "sum": 4, "count": 1, "first": 4},
    }}]);
    assert_eq!(query.get(&url(&bed, "c/aggregate", parameters)).expect(200).json(), expected);
}

#[test]
fn what_cannot_be_had_is_said() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let query = bed.start("query", &[]);
    ingest.put(&bed.path("r/config"), format!("{{{}}}", rollup_config(HOUR_MS, &["max", "total"]))).expect(204);
    for (parameters, message) in [
        ("every=1d&fields=data.v&ops=mean", "it needs total and count, and of data.v they keep max, total"),
        ("every=1d&fields=data.w&ops=max", "of data.w they keep nothing"),
        ("every=90m&fields=data.v&ops=max", "every: this channel keeps only summaries of 3600000 ms"),
        ("every=1d&fields=data.v&ops=median", "is not one of: min, max"),
        ("every=1h&fields=data.v&tz=Europe/Paris", "every must be whole days"),
        ("every=1d&field=data.v", "did you mean fields?"),
        ("fields=data.v", "every: this parameter is required"),
    ] {
        query.get(&url(&bed, "r/aggregate", parameters)).expect(400).containing(message);
    }
    assert_eq!(query.get(&url(&bed, "r/aggregate", "every=1d&fields=data.v&ops=max,sum")).expect(200).text, "[]");
}
