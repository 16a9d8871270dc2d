//! A sample's number, whichever BSON type it came as. Integers stay exact, also beside doubles.

use std::cmp::Ordering;

use bson::{Bson, Decimal128, RawBsonRef};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Number {
    Integer(i64),
    Double(f64),
}

impl Number {
    /// A decimal counts as the nearest double.
    #[inline]
    pub fn of(value: RawBsonRef<'_>) -> Option<Self> {
        match value {
            RawBsonRef::Int32(number) => Some(Self::Integer(number.into())),
            RawBsonRef::Int64(number) => Some(Self::Integer(number)),
            RawBsonRef::Double(number) => Some(Self::Double(number)),
            RawBsonRef::Decimal128(number) => Self::of_decimal(number),
            _ => None,
        }
    }

    /// The same, for summaries: to them NaN is no number.
    #[inline]
    pub fn except_nan(value: RawBsonRef<'_>) -> Option<Self> {
        Self::of(value).filter(|number| !number.is_nan())
    }

    #[inline]
    pub fn is_nan(self) -> bool {
        matches!(self, Self::Double(number) if number.is_nan())
    }

    #[cold]
    fn of_decimal(number: Decimal128) -> Option<Self> {
        number.to_string().parse().ok().map(Self::Double)
    }

    pub fn of_bson(value: &Bson) -> Option<Self> {
        match value {
            Bson::Int32(number) => Self::of((*number).into()),
            Bson::Int64(number) => Self::of((*number).into()),
            Bson::Double(number) => Self::of((*number).into()),
            Bson::Decimal128(number) => Self::of((*number).into()),
            _ => None,
        }
    }

    #[inline]
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Integer(number) => number as f64,
            Self::Double(number) => number,
        }
    }

    /// A double is rounded toward zero.
    #[inline]
    pub fn as_i64(self) -> i64 {
        match self {
            Self::Integer(number) => number,
            Self::Double(number) => number as i64,
        }
    }

    /// MongoDB's order: NaN comes before all others.
    #[inline]
    pub fn compare(self, other: Self) -> Ordering {
        let (left, right) = (self.as_f64(), other.as_f64());
        match (self, other) {
            (Self::Integer(left), Self::Integer(right)) => left.cmp(&right),
            // An integer may have been rounded to the double that it is compared with.
            (Self::Integer(integer), Self::Double(_)) if left == right => i128::from(integer).cmp(&(right as i128)),
            (Self::Double(_), Self::Integer(integer)) if left == right => (left as i128).cmp(&integer.into()),
            _ => left.partial_cmp(&right).unwrap_or_else(|| right.is_nan().cmp(&left.is_nan())),
        }
    }
}

impl From<&serde_json::Number> for Number {
    fn from(number: &serde_json::Number) -> Self {
        number.as_i64().map_or_else(|| Self::Double(number.as_f64().unwrap_or(f64::NAN)), Self::Integer)
    }
}

/// An integer takes 32 bits where it fits, as in a sample.
impl From<Number> for Bson {
    fn from(number: Number) -> Self {
        match number {
            Number::Integer(number) => i32::try_from(number).map_or(Self::Int64(number), Self::Int32),
            Number::Double(number) => Self::Double(number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Number::{Double, Integer};

    #[test]
    fn integers_and_doubles_compare_exactly() {
        let rising = [
            Double(f64::NAN),
            Double(f64::NEG_INFINITY),
            Integer(-1),
            Double(0.5),
            Double(9_007_199_254_740_992.0),
            Integer(9_007_199_254_740_993),
            Integer(i64::MAX),
            Double(i64::MAX as f64),
        ];
        for (left, right) in (0..rising.len()).flat_map(|left| (0..rising.len()).map(move |right| (left, right))) {
            assert_eq!(rising[left].compare(rising[right]), left.cmp(&right), "{left} and {right}");
        }
        assert!(Integer(2).compare(Double(2.0)).is_eq());
    }
}
