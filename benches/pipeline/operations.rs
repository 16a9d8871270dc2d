//! What an aggregate's operations and parameters cost on packed storage, each against `mean` over the same samples.

use std::time::{Duration, Instant};

use crate::lines::{Lines, Sources};
use crate::query::Query;
use crate::reads::Reader;
use crate::report::Report;
use crate::rig::{Rig, Storage};
use crate::workload::{CHANNEL, Format, HOUR_MS, ROLLED_UP};
use crate::{Bench, packed};

const ASKINGS: usize = 5;
const MEAN: &str = "every=1h&ops=mean";
/// These have a row for each hour and group, as `MEAN` has.
const HOURLY: [&str; 8] = [
    "every=1h&ops=median",
    "every=1h&ops=p99.9",
    "every=1h&ops=stddev",
    "every=1h&ops=increase",
    "every=1h&ops=rate",
    "every=1h&fill=linear",
    "every=1h&format=csv",
    "every=1h&format=ndjson",
];
const OTHER_INTERVALS: [&str; 4] =
    ["every=1h&tz=Asia/Kolkata", "every=day&offset=6h&tz=Europe/Paris", "every=month", "every=all&ops=p95"];
/// It makes the same groups as `by=source`.
const BY_TAG: &str = "every=1h&by=tags.host";

/// The median time of some parameters, and that of `mean` with the same groups.
pub(crate) struct OperationTime {
    pub(crate) sources: Sources,
    pub(crate) parameters: String,
    pub(crate) time: Duration,
    pub(crate) mean_time: Duration,
}

pub(crate) fn measure(bench: &Bench, sources: Sources, report: &mut Report) {
    let lines = Lines::generate(&bench.options, sources);
    let shape = lines.workload.shape;
    let rig = Rig::with_workload(bench, Storage::Packed, &lines.workload);
    let meter = rig.meter();
    rig.post(lines.batches);
    packed::finish(&rig, meter, lines.workload.samples(lines.batches));

    let query = Query::start(bench, &rig.bed, Format::Lines);
    let hours = lines.loaded_samples() / shape.samples_an_hour();
    let window = format!("from={}&to={}", shape.ts(0), shape.ts(0) + hours as i64 * HOUR_MS);
    // Gives the time, and how many rows the answer has.
    let ask = |parameters: &str| {
        let path = rig.bed.path(&format!("{CHANNEL}/aggregate?fields=data.{ROLLED_UP}&{window}&{parameters}"));
        let started = Instant::now();
        let answer = query.http().get(&path);
        let time = started.elapsed();
        let text = answer.expect(200).text;
        (time, if parameters.contains("csv") { text.lines().count() - 1 } else { text.matches(r#"{"ts":"#).count() })
    };
    for (by, groups) in [("", 1), ("&by=source", shape.sources)] {
        let hourly = HOURLY.map(|parameters| (format!("{parameters}{by}"), hours * groups));
        let others = OTHER_INTERVALS.map(|parameters| (format!("{parameters}{by}"), groups));
        let by_tag = (groups > 1).then(|| (BY_TAG.to_owned(), hours * groups));
        for (parameters, least_rows) in hourly.into_iter().chain(others).chain(by_tag) {
            let (mut times, mut mean_times) = (Vec::new(), Vec::new());
            // They take turns, since a machine's speed drifts.
            for _ in 0..ASKINGS {
                mean_times.push(ask(&format!("{MEAN}{by}")).0);
                let (time, rows) = ask(&parameters);
                assert!(rows >= least_rows, "{parameters} has {rows} rows, and should have {least_rows}");
                times.push(time);
            }
            report.add_operation(OperationTime {
                sources,
                parameters,
                time: median(times),
                mean_time: median(mean_times),
            });
        }
    }
    eprintln!("    query's peak: {:.0} MiB", query.peak_mib());
}

fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}
