//! A read's parameters, checked before anything is asked of MongoDB.

mod cursor;
mod projection;

use hvdf_common::criteria::bad_parameter;
pub(crate) use hvdf_common::criteria::{Criteria, Faults, parse_duration_ms};
use hvdf_runtime::ApiError;

pub(crate) use self::cursor::{Cursor, CursorKey, id_digest, next_link};
pub(crate) use self::projection::parse_projection;

/// Reads one of a few words, in any letter case.
pub(crate) fn parse_choice<T: Copy>(name: &str, text: &str, choices: &[(&str, T)]) -> Result<T, ApiError> {
    if let Some((_, choice)) = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text.trim())) {
        return Ok(*choice);
    }
    let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
    Err(bad_parameter(name, format!("{text:?} is not one of: {}", words.join(", "))))
}

pub(crate) fn parse_limit(text: &str) -> Result<u64, ApiError> {
    let limit = text.trim().parse::<i64>().ok().and_then(|limit| u64::try_from(limit).ok());
    limit.ok_or_else(|| bad_parameter("limit", format!("must be a whole number from 0 to 2^63 - 1, not {text:?}")))
}
