//! A whole number in a configuration. The MongoDB shell stores `500` as a double, so that counts as one too.

use serde::de::Error as _;
use serde_json::Value;

/// A whole number from `MIN` to `MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Count<const MIN: u32, const MAX: u32 = { u32::MAX }>(pub(crate) u32);

impl<const MIN: u32, const MAX: u32> Count<MIN, MAX> {
    pub(crate) fn get(self) -> usize {
        self.0 as usize
    }
}

impl<'de, const MIN: u32, const MAX: u32> serde::Deserialize<'de> for Count<MIN, MAX> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        match value.as_f64() {
            Some(number) if number.fract() == 0.0 && (MIN.into()..=MAX.into()).contains(&number) => {
                Ok(Self(number as u32))
            }
            Some(_) => Err(D::Error::custom(format!("must be a whole number from {MIN} to {MAX}, and is {value}"))),
            None => Err(D::Error::custom(format!("invalid type: {value}, expected a whole number"))),
        }
    }
}
