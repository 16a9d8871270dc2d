//! MongoDB's numbers, compared and added without losing the digits of 64-bit integers.

use std::cmp::Ordering;

use bson::RawBsonRef;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Number {
    Whole(i64),
    /// A decimal is taken as the double nearest to it.
    Real(f64),
}

impl Number {
    pub(super) fn of(value: RawBsonRef<'_>) -> Option<Self> {
        match value {
            RawBsonRef::Int32(number) => Some(Self::Whole(number.into())),
            RawBsonRef::Int64(number) => Some(Self::Whole(number)),
            RawBsonRef::Double(number) => Some(Self::Real(number)),
            RawBsonRef::Decimal128(number) => number.to_string().parse().ok().map(Self::Real),
            _ => None,
        }
    }

    pub(super) fn as_f64(self) -> f64 {
        match self {
            Self::Whole(number) => number as f64,
            Self::Real(number) => number,
        }
    }

    /// As in MongoDB, NaN is below all other numbers.
    pub(super) fn compare(self, other: Self) -> Ordering {
        let whole = |number| match number {
            Self::Whole(number) => i128::from(number),
            Self::Real(number) => number as i128,
        };
        let (left, right) = (self.as_f64(), other.as_f64());
        match left.partial_cmp(&right) {
            Some(order) => order.then_with(|| whole(self).cmp(&whole(other))),
            None => right.is_nan().cmp(&left.is_nan()),
        }
    }
}

impl From<Number> for RawBsonRef<'_> {
    fn from(number: Number) -> Self {
        match number {
            Number::Whole(number) => Self::Int64(number),
            Number::Real(number) => Self::Double(number),
        }
    }
}

/// A sum that is whole for as long as its terms are and it fits 64 bits.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sum {
    whole: i128,
    real: Option<f64>,
    /// What rounding has taken from `real`.
    lost: f64,
}

impl Sum {
    pub(super) fn add(&mut self, term: Number) {
        match term {
            Number::Whole(term) => self.whole += i128::from(term),
            Number::Real(term) => {
                let before = self.real.unwrap_or(0.0);
                let after = before + term;
                let (larger, smaller) = if before.abs() >= term.abs() { (before, term) } else { (term, before) };
                if after.is_finite() {
                    self.lost += (larger - after) + smaller;
                }
                self.real = Some(after);
            }
        }
    }

    pub(super) fn total(mut self) -> Number {
        if let (Ok(whole), None) = (i64::try_from(self.whole), self.real) {
            return Number::Whole(whole);
        }
        self.add(Number::Real(self.whole as f64));
        Number::Real(self.real.unwrap_or(0.0) + self.lost)
    }
}

#[cfg(test)]
mod tests {
    use super::Number::{Real, Whole};
    use super::*;

    fn sum(terms: &[Number]) -> Number {
        let mut sum = Sum::default();
        terms.iter().for_each(|term| sum.add(*term));
        sum.total()
    }

    #[test]
    fn sums_keep_their_digits() {
        assert_eq!(sum(&[Whole(i64::MAX), Whole(2), Whole(-3)]), Whole(i64::MAX - 1));
        assert_eq!(sum(&[Whole(i64::MAX), Whole(i64::MAX)]), Real(2.0 * i64::MAX as f64));
        assert_eq!(sum(&[Real(1e100), Real(0.5), Whole(1), Real(-1e100)]), Real(1.5));
        assert_eq!(sum(&[Real(f64::INFINITY), Real(1.0)]), Real(f64::INFINITY));
    }

    #[test]
    fn integers_past_a_doubles_precision_still_compare() {
        assert_eq!(Whole((1 << 53) + 1).compare(Real((1_i64 << 53) as f64)), Ordering::Greater);
        assert_eq!(Real(f64::NAN).compare(Real(f64::NEG_INFINITY)), Ordering::Less);
        assert_eq!(Real(2.5).compare(Whole(2)), Ordering::Greater);
    }
}
