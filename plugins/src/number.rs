//! The numbers that plugins can compare and add.

use bson::RawBsonRef;
use hvdf_common::Number;

use crate::excerpt::excerpt;

/// A number that has an order, or the reason why the value is none.
#[inline]
pub(crate) fn required_number(value: RawBsonRef<'_>) -> Result<Number, String> {
    match Number::of(value) {
        Some(number) if !number.as_f64().is_nan() => Ok(number),
        _ => Err(no_number(value)),
    }
}

#[cold]
fn no_number(value: RawBsonRef<'_>) -> String {
    format!("needs a number, and this is {}", excerpt(value))
}
