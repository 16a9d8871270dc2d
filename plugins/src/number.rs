//! The numbers that plugins can compare and add.

use bson::RawBsonRef;
use hvdf_common::Number;

use crate::excerpt::excerpt;

/// A number that has an order, or the reason why the value is none.
#[inline]
pub(crate) fn required_number(value: RawBsonRef<'_>) -> Result<Number, String> {
    Number::except_nan(value).ok_or_else(|| no_number(value))
}

#[cold]
fn no_number(value: RawBsonRef<'_>) -> String {
    format!("needs a number, and this is {}", excerpt(value))
}
