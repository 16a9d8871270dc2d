//! Aggregates equal a plain calculation, however intervals and slices overlap.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::packed::pack;

const ALL_OPS: &str = "fields=data.v&ops=min,max,mean,sum,count,first,last";
const PACKED: &str = "storage: {type: 'packed'}";
const HOUR_MS: i64 = 3_600_000;

pub(super) fn rollup_config(period_ms: i64, ops: &[&str]) -> String {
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
        ("every=day&offset=5m&fields=data.v&ops=max", "offset: this channel keeps only summaries of 3600000 ms"),
        ("every=1d&fields=data.v&ops=p95", "it needs sketch, and of data.v they keep max, total"),
        ("every=1d&fields=data.v&ops=rate", "do not show where a counter was reset"),
        ("every=1d&fields=data.v&ops=max&by=tags.host", "by: this channel keeps one rollup for each source"),
        ("every=1d&fields=data.v&ops=p101", "is not one of: min, max"),
        ("every=1d&fields=data.v&by=data", "overlaps the field"),
        ("every=monthly&fields=data.v", "or one of day, week, month, quarter, year and all"),
        ("every=1d&fields=data.v&fill=zero", "is not null, previous, linear or a number"),
        ("every=1d&field=data.v", "did you mean fields?"),
        ("fields=data.v", "every: this parameter is required"),
    ] {
        query.get(&url(&bed, "r/aggregate", parameters)).expect(400).containing(message);
    }
    assert_eq!(query.get(&url(&bed, "r/aggregate", "every=1d&fields=data.v&ops=max,sum")).expect(200).text, "[]");
}

#[test]
fn nan_is_passed_over_on_every_layout() {
    let bed = Bed::new();
    let server = bed.server();
    let rollup = rollup_config(10, &["min", "max", "count", "total", "sketch"]);
    let (nan, decimal_nan) = (json!({"$numberDouble": "NaN"}), json!({"$numberDecimal": "NaN"}));
    // A slice of doubles only, one of mixed types, and one that has no number.
    let values =
        [[json!(1.0), nan.clone(), json!(3.0)], [json!(1), decimal_nan, json!(3)], [0; 3].map(|_| nan.clone())];
    let times = [0, 1, 2, 10, 11, 12, 20, 21, 22];
    let sample = |(ts, value)| json!({"ts": ts, "data": {"v": value}});
    let samples: Vec<_> = times.iter().zip(values.as_flattened()).map(sample).collect();
    let packed = format!("{PACKED}, collection_period: 10");
    load(&bed, &server, &[("raw", ""), ("packed", &packed), ("rollup", &rollup)], &samples);
    let read = |channel: &str, ops: &str| {
        let parameters = format!("every=10&fields=data.v&format=csv&ops={ops}");
        let table = server.get(&url(&bed, &format!("{channel}/aggregate"), &parameters)).expect(200).text;
        table.lines().skip(1).collect::<Vec<_>>().join(" ")
    };
    for channel in ["raw", "packed", "rollup"] {
        assert_eq!(read(channel, "min,max,mean,sum"), "0,1.0,3.0,2.0,4.0 10,1,3,2.0,4", "{channel}");
        let spread = "0,2.0,2.0,1.4142135623730951 10,2.0,2.0,1.4142135623730951";
        assert_eq!(read(channel, "mean,median,stddev"), spread, "{channel}");
    }
    for channel in ["raw", "packed"] {
        assert_eq!(read(channel, "increase,count"), "0,2.0,3 10,3.0,3 20,,3", "{channel}");
    }
    assert_eq!(server.get(&bed.path("rollup/dead-letters")).expect(200).text, "[]");

    // The original HVDF let NaN into its rollups.
    let spoilt = doc! {"min": f64::NAN, "max": f64::NAN, "total": f64::NAN, "count": 5};
    insert(&bed, "rollup_raw_", [doc! {"_id": {"source": "old", "ts": 0_i64}, "data": {"v": spoilt}}]);
    assert_eq!(read("rollup", "min,max,mean,sum"), "0,1.0,3.0,2.0,4.0 10,1,3,2.0,4");
}

#[test]
fn each_format_has_the_same_rows() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let sample = |(ts, host, value)| stored_sample(ts, 0, doc! {"tags": {"host": host}, "data": {"v": value}});
    insert(&bed, "c_raw_", [(0, "=a", 1), (1, "=a", 2), (12, "b, c", 5)].map(sample));
    let read = |more: &str| {
        let parameters = format!("every=10&by=tags.host&fields=data.v&ops=p99.9,sum&{more}");
        let reply = query.get(&url(&bed, "c/aggregate", &parameters)).expect(200);
        (reply.header("content-type").unwrap().to_owned(), reply.text)
    };
    let rows = [
        r#"{"ts":0,"tags":{"host":"=a"},"data":{"v":{"p99.9":1.999,"sum":3}}}"#,
        r#"{"ts":10,"tags":{"host":"b, c"},"data":{"v":{"p99.9":5.0,"sum":5}}}"#,
    ];
    assert_eq!(read(""), ("application/json".into(), format!("[{}]", rows.join(","))));
    assert_eq!(read("format=ndjson"), ("application/x-ndjson".into(), rows.join("\n") + "\n"));
    let header = "ts,tags.host,data.v.p99\\.9,data.v.sum\r\n";
    let table = format!("{header}0,'=a,1.999,3\r\n0,\"b, c\",0,0\r\n10,'=a,0,0\r\n10,\"b, c\",5.0,5\r\n");
    assert_eq!(read("format=csv&fill=0"), ("text/csv; charset=utf-8".into(), table));
    assert_eq!(read("format=csv&from=50").1, header);
    let empty = query.get(&url(&bed, "unused/aggregate", "every=10&from=5&to=20&fields=v&fill=null")).expect(200);
    assert_eq!(empty.json(), json!([{"ts": 0, "v": {"mean": null}}, {"ts": 10, "v": {"mean": null}}]));
}

#[test]
fn a_large_answer_is_read_in_steps_and_one_past_a_bound_is_refused() {
    let bed = Bed::new();
    let server = bed.server();
    let sample = |ts: i64| json!({"ts": ts, "source": ts % 3, "data": {"v": ts * ts, "id": ts}});
    let samples: Vec<_> = (0..6000).map(sample).collect();
    load(&bed, &server, &[("raw", ""), ("packed", PACKED)], &samples);
    pack(&server, &bed, "packed");
    // Fields that no sample has take room in every summary.
    let fields = (1..100).fold("fields=data.v".to_owned(), |fields, number| format!("{fields},none{number}"));
    for route in ["raw/aggregate", "packed/aggregate"] {
        let get = |parameters: &str| server.get(&url(&bed, route, parameters));
        let increase = |row: &Value| row["data"]["v"]["increase"].as_i64().unwrap();
        let increases = get(&format!("every=1&ops=increase&{fields}")).expect(200).array();
        let step = |ts: i64| ts * ts - (ts - 3) * (ts - 3);
        assert!(increases.iter().map(increase).eq((3..6000).map(step)), "{route}");

        get(&format!("every=all&ops=median&by=data.id&{fields}")).expect(413).containing("fewer paths in by");
        get("every=1s&from=0&to=now&fields=data.v&fill=null").expect(413).containing("ask for a longer every");
        get("every=1&by=data.id&fields=data.v&fill=0").expect(413).containing("1001 intervals times 1001 groups");
    }
}
