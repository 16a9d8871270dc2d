//! An aggregate as a plain calculation in memory. It shares no code with the product.

use std::collections::{BTreeMap, BTreeSet};

use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ToSpan};
use serde_json::{Value, json};

pub(super) const MINUTE_MS: i64 = 60_000;
/// As docs/reading.md states it.
pub(super) const MAX_EXACT_NUMBERS: usize = 2000;

/// Every sample's `data.v` is summarised.
#[derive(Debug, Clone)]
pub(super) struct Question {
    pub(super) every: &'static str,
    pub(super) offset_minutes: i64,
    pub(super) zone: &'static str,
    pub(super) from: Option<i64>,
    pub(super) to: Option<i64>,
    pub(super) by: Vec<&'static str>,
    pub(super) ops: Vec<&'static str>,
    pub(super) fill: Option<&'static str>,
}

/// The `by` values, each as JSON.
pub(super) type Group = Vec<String>;
/// Each operation's result, by the interval's start and the group.
pub(super) type Rows = BTreeMap<(i64, Group), Vec<Option<Value>>>;

/// What one group has in one interval.
#[derive(Default)]
struct Cell {
    values: Vec<Value>,
    steps: Vec<f64>,
    seconds: f64,
}

pub(super) fn ts_of(sample: &Value) -> i64 {
    sample["ts"].as_i64().unwrap()
}

impl Question {
    pub(super) fn parameters(&self) -> String {
        let Self { every, offset_minutes, zone, .. } = self;
        let mut text =
            format!("every={every}&offset={offset_minutes}m&tz={zone}&fields=data.v&ops={}", self.ops.join(","));
        text.extend(self.from.map(|from| format!("&from={from}")));
        text.extend(self.to.map(|to| format!("&to={to}")));
        text.extend((!self.by.is_empty()).then(|| format!("&by={}", self.by.join(","))));
        text.extend(self.fill.map(|fill| format!("&fill={fill}")));
        text
    }

    /// Of a sample, or of a row of the answer.
    pub(super) fn group_of(&self, document: &Value) -> Group {
        self.by.iter().map(|path| path.split('.').fold(document, |parent, key| &parent[key]).to_string()).collect()
    }

    /// The rows, and the most values that one of them summarises. The samples are in the order of time.
    pub(super) fn calculate(&self, samples: &[Value]) -> (Rows, usize) {
        let window = self.from.unwrap_or(i64::MIN)..self.to.unwrap_or(i64::MAX);
        let chosen: Vec<_> = samples.iter().filter(|sample| window.contains(&ts_of(sample))).collect();
        let mut cells = BTreeMap::<(i64, Group), Cell>::new();
        let mut last_numbers = BTreeMap::new();
        for sample in &chosen {
            let (start, end) = match self.every {
                "all" => (self.from.unwrap_or(ts_of(chosen[0])), self.to.unwrap_or(ts_of(chosen[chosen.len() - 1]))),
                _ => self.interval_of(ts_of(sample)),
            };
            let cell = cells.entry((start, self.group_of(sample))).or_default();
            cell.seconds = (end.min(self.to.unwrap_or(end)) - start.max(self.from.unwrap_or(start))) as f64 / 1000.0;
            let value = &sample["data"]["v"];
            cell.values.extend((!value.is_null()).then(|| value.clone()));
            if let Some(number) = value.as_f64()
                && let Some(earlier) = last_numbers.insert(sample["source"].to_string(), number)
            {
                cell.steps.push(if number < earlier { number } else { number - earlier });
            }
        }
        let most_values = cells.values().map(|cell| cell.values.len()).max().unwrap_or(0);
        let results = |cell: Cell| self.ops.iter().map(|op| cell.result(op)).collect();
        let mut rows: Rows = cells.into_iter().map(|(key, cell)| (key, results(cell))).collect();
        rows.retain(|_, results| results.iter().any(Option::is_some));
        (self.fill.map_or_else(|| rows.clone(), |fill| self.filled(&rows, fill)), most_values)
    }

    /// Its start and the next one's. No interval of 6 hours or more starts at a time that the clocks skip or repeat.
    fn interval_of(&self, ts: i64) -> (i64, i64) {
        let zone = TimeZone::get(self.zone).unwrap();
        let offset = SignedDuration::from_mins(self.offset_minutes);
        let local = zone.to_datetime(Timestamp::from_millisecond(ts).unwrap()) - offset;
        let day = local.date();
        let (start, length): (DateTime, _) = match self.every {
            "1h" => {
                let into_hour = local.time().duration_since(Time::constant(local.hour(), 0, 0, 0)).as_millis() as i64;
                return (ts - into_hour, ts - into_hour + 60 * MINUTE_MS);
            }
            "6h" => (day.at(local.hour() / 6 * 6, 0, 0, 0), 6.hours()),
            "day" => (day.into(), 1.day()),
            "week" => ((day - day.weekday().to_monday_zero_offset().days()).into(), 1.week()),
            "month" => (day.first_of_month().into(), 1.month()),
            "quarter" => ((day.first_of_month() - ((day.month() - 1) % 3).months()).into(), 3.months()),
            "year" => (day.first_of_year().into(), 1.year()),
            other => panic!("{other}"),
        };
        let instant = |local: DateTime| zone.to_timestamp(local + offset).unwrap().as_millisecond();
        (instant(start), instant(start + length))
    }

    /// The start of each interval of the window. An open end is at the first or the last of the rows.
    fn starts(&self, rows: &Rows) -> Vec<i64> {
        let (first_row, last_row) = (rows.keys().next().map(|key| key.0), rows.keys().next_back().map(|key| key.0));
        let Some((first, last)) = self.from.or(first_row).zip(self.to.map(|to| to - 1).or(last_row)) else {
            return Vec::new();
        };
        if self.every == "all" {
            return vec![first];
        }
        let starts = std::iter::successors(Some(self.interval_of(first).0), |start| Some(self.interval_of(*start).1));
        starts.take_while(|start| *start <= last).collect()
    }

    fn filled(&self, rows: &Rows, fill: &str) -> Rows {
        let mut groups: BTreeSet<Group> = rows.keys().map(|key| key.1.clone()).collect();
        groups.extend(self.by.is_empty().then(Group::new));
        let starts = self.starts(rows);
        let mut filled = Rows::new();
        for (group, op) in groups.iter().flat_map(|group| (0..self.ops.len()).map(move |op| (group, op))) {
            let of_group = rows.iter().filter(|(key, _)| key.1 == *group);
            let known: BTreeMap<_, _> = of_group.filter_map(|(key, row)| Some((key.0, row[op].clone()?))).collect();
            for &start in &starts {
                let (before, after) = (known.range(..start).next_back(), known.range(start..).next());
                let linear = || {
                    let ((from_ts, from), (to_ts, to)) = before.zip(after)?;
                    let (from, to) = from.as_f64().zip(to.as_f64())?;
                    Some(from + (to - from) * (start - from_ts) as f64 / (to_ts - from_ts) as f64)
                };
                let result = known.get(&start).cloned().unwrap_or_else(|| match fill {
                    "previous" => json!(before.map(|(_, result)| result)),
                    "linear" => json!(linear()),
                    value => value.parse().unwrap(),
                });
                filled.entry((start, group.clone())).or_default().push(Some(result));
            }
        }
        filled
    }
}

impl Cell {
    fn result(&self, op: &str) -> Option<Value> {
        let mut numbers: Vec<f64> = self.values.iter().filter_map(Value::as_f64).collect();
        numbers.sort_by(f64::total_cmp);
        let (count, sum) = (numbers.len() as f64, numbers.iter().sum::<f64>());
        let increase = self.steps.iter().copied().reduce(|sum, step| sum + step);
        let percentile = |percent: f64| {
            let rank = (count - 1.0) * percent / 100.0;
            let (lower, upper) = (numbers[rank.floor() as usize], numbers[rank.ceil() as usize]);
            lower + (upper - lower) * rank.fract()
        };
        Some(json!(match op {
            "first" => return self.values.first().cloned(),
            "last" => return self.values.last().cloned(),
            "count" => self.values.first().map(|_| self.values.len() as f64)?,
            "increase" => increase?,
            "rate" => increase? / self.seconds,
            _ if numbers.is_empty() => return None,
            "min" => numbers[0],
            "max" => numbers[numbers.len() - 1],
            "sum" => sum,
            "mean" => sum / count,
            "stddev" if numbers.len() == 1 => return None,
            "stddev" =>
                (numbers.iter().map(|number| (number - sum / count).powi(2)).sum::<f64>() / (count - 1.0)).sqrt(),
            "median" => percentile(50.0),
            name => percentile(name[1..].parse().unwrap()),
        }))
    }
}
