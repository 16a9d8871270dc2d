//! The operations of an aggregate, each defined once.

use std::fmt;

use bson::RawBson;

use super::{FieldSummary, Measure, Percentile};
use crate::Number;

/// It is displayed as its name in a request and in an answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AggregateOp {
    Min,
    Max,
    Mean,
    Sum,
    Count,
    First,
    Last,
    Median,
    Percentile(Percentile),
    Stddev,
    Increase,
    Rate,
}

impl AggregateOp {
    /// All but the percentiles, whose names hold a number.
    pub const NAMED: &[Self] = &[
        Self::Min,
        Self::Max,
        Self::Mean,
        Self::Sum,
        Self::Count,
        Self::First,
        Self::Last,
        Self::Median,
        Self::Stddev,
        Self::Increase,
        Self::Rate,
    ];

    /// What its result is computed from. A sum needs the count too, to tell a sum of 0 from a sum of nothing.
    pub fn measures(self) -> &'static [Measure] {
        match self {
            Self::Min => &[Measure::Min],
            Self::Max => &[Measure::Max],
            Self::Mean | Self::Sum => &[Measure::Sum, Measure::Numbers],
            Self::Count => &[Measure::Values],
            Self::First => &[Measure::First],
            Self::Last => &[Measure::Last],
            Self::Median | Self::Percentile(_) => &[Measure::Distribution],
            Self::Stddev => &[Measure::Moments],
            Self::Increase | Self::Rate => &[Measure::Increase],
        }
    }

    /// The result for an interval of this length. `None` where the operation had no value to work on. Taking a
    /// percentile reorders the summary's numbers.
    pub fn result(self, summary: &mut FieldSummary, length_ms: i64) -> Option<RawBson> {
        let total = || (summary.numbers > 0).then(|| summary.sum.total());
        let increase = || summary.increase.as_ref()?.total();
        match self {
            Self::Min => summary.min.as_deref().cloned(),
            Self::Max => summary.max.as_deref().cloned(),
            Self::Mean => total().map(|total| RawBson::Double(total.as_f64() / summary.numbers as f64)),
            Self::Sum => total().map(to_value),
            Self::Count => (summary.values > 0).then_some(RawBson::Int64(summary.values)),
            Self::First => summary.first.as_deref().cloned(),
            Self::Last => summary.last.as_deref().cloned(),
            Self::Median => Self::Percentile(Percentile::MEDIAN).result(summary, length_ms),
            Self::Percentile(percentile) => summary.distribution.as_mut()?.percentile(percentile).map(RawBson::Double),
            Self::Stddev => summary.moments.as_ref()?.standard_deviation().map(RawBson::Double),
            Self::Increase => increase().map(to_value),
            Self::Rate if length_ms == 0 => None,
            Self::Rate => increase().map(|increase| RawBson::Double(increase.as_f64() / (length_ms as f64 / 1000.0))),
        }
    }
}

fn to_value(number: Number) -> RawBson {
    match number {
        Number::Integer(number) => RawBson::Int64(number),
        Number::Double(number) => RawBson::Double(number),
    }
}

impl fmt::Display for AggregateOp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Min => "min",
            Self::Max => "max",
            Self::Mean => "mean",
            Self::Sum => "sum",
            Self::Count => "count",
            Self::First => "first",
            Self::Last => "last",
            Self::Median => "median",
            Self::Percentile(percentile) => return percentile.fmt(f),
            Self::Stddev => "stddev",
            Self::Increase => "increase",
            Self::Rate => "rate",
        })
    }
}

#[cfg(test)]
mod tests {
    use bson::RawBsonRef;

    use super::*;
    use crate::plugin::read::AggregateRequest;

    fn summarise(values: &[RawBsonRef]) -> FieldSummary {
        let request = AggregateRequest::new(Vec::new(), AggregateOp::NAMED.to_vec());
        let mut summary = FieldSummary::default();
        values.iter().for_each(|value| summary.add_value(&request.measures, *value));
        summary
    }

    fn results(ops: &[AggregateOp], mut summary: FieldSummary) -> Vec<RawBson> {
        ops.iter().filter_map(|op| op.result(&mut summary, 1000)).collect()
    }

    #[test]
    fn the_results_are_the_same_wherever_the_values_are_divided() {
        let values: [RawBsonRef; 7] =
            [RawBsonRef::Null, "n/a".into(), 1e100.into(), 2.into(), (-1e100).into(), 0.5.into(), RawBsonRef::Null];
        let (least, greatest) = ((-1e100).into(), 1e100.into());
        let expected: [RawBson; 8] =
            [least, greatest, 0.625.into(), 2.5.into(), 5_i64.into(), "n/a".into(), 0.5.into(), 1.25.into()];
        for cut in 0..=values.len() {
            let mut summary = summarise(&values[..cut]);
            summary.merge(summarise(&values[cut..]));
            assert_eq!(results(&AggregateOp::NAMED[..8], summary), expected, "cut at {cut}");
        }
        assert_eq!(results(AggregateOp::NAMED, summarise(&values[..1])), []);
    }

    #[test]
    fn nan_is_no_number() {
        use AggregateOp::{Count, Max, Mean, Median, Min, Stddev, Sum};
        let ops = [Min, Max, Mean, Sum, Median, Stddev, Count];
        let expected: [RawBson; 7] =
            [1.into(), 3.into(), 2.0.into(), 4_i64.into(), 2.0.into(), 2.0_f64.sqrt().into(), 3_i64.into()];
        for nan in [f64::NAN.into(), RawBsonRef::Decimal128("NaN".parse().unwrap())] {
            assert_eq!(results(&ops, summarise(&[1.into(), nan, 3.into()])), expected);
            assert_eq!(results(&ops, summarise(&[nan])), [RawBson::Int64(1)]);
        }
    }
}
