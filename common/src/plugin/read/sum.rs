//! Sums that do not lose the digits of 64-bit integers.

use crate::Number;

/// A sum that is whole for as long as its terms are and it fits 64 bits.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sum {
    whole: i128,
    real: Option<f64>,
    /// What rounding has taken from `real`.
    lost: f64,
}

impl Sum {
    #[inline]
    pub(super) fn add_whole(&mut self, term: i128) {
        self.whole += term;
    }

    #[inline]
    pub(super) fn add(&mut self, term: Number) {
        match term {
            Number::Integer(term) => self.add_whole(term.into()),
            Number::Double(term) => {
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

    pub(super) fn merge(&mut self, other: Self) {
        self.whole += other.whole;
        self.lost += other.lost;
        if let Some(real) = other.real {
            self.add(Number::Double(real));
        }
    }

    pub(super) fn total(mut self) -> Number {
        if let (Ok(whole), None) = (i64::try_from(self.whole), self.real) {
            return Number::Integer(whole);
        }
        self.add(Number::Double(self.whole as f64));
        Number::Double(self.real.unwrap_or(0.0) + self.lost)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Number::{Double, Integer};

    fn sum(terms: &[Number]) -> Number {
        let mut sum = Sum::default();
        terms.iter().for_each(|term| sum.add(*term));
        sum.total()
    }

    #[test]
    fn sums_keep_their_digits() {
        assert_eq!(sum(&[Integer(i64::MAX), Integer(2), Integer(-3)]), Integer(i64::MAX - 1));
        assert_eq!(sum(&[Integer(i64::MAX), Integer(i64::MAX)]), Double(2.0 * i64::MAX as f64));
        assert_eq!(sum(&[Double(1e100), Double(0.5), Integer(1), Double(-1e100)]), Double(1.5));
        assert_eq!(sum(&[Double(f64::INFINITY), Double(1.0)]), Double(f64::INFINITY));
    }
}
