//! The time of a sample that has no `ts`, but a root field such as `timestamp`. The field itself stays as it is.

use super::root::time_of_value;
use crate::Timestamp;
use crate::element::tag;
use crate::fault::{Excerpt, Step};
use crate::fields::{self, Field};
use crate::reading::Reading;
use crate::time::Times;
use crate::time::timestamp::Precision;

pub(super) const NAMES: [&str; 4] = ["timestamp", "@timestamp", "time", "datetime"];

/// The time to give the open sample whose own fields begin at `own_fields`, if the options allow one. Reports the field
/// either way.
#[inline(never)]
pub(super) fn find(own_fields: usize, reading: &mut Reading) -> Step<Option<Timestamp>> {
    let Reading { options, parsed, conventions, has_assumed, .. } = &mut *reading;
    if !options.finds_time && parsed.other_time_field.is_some() {
        return Ok(None);
    }
    // A field that is not used must not settle how the others are read.
    let mut scratch = conventions.time;
    let known = if options.finds_time { &mut conventions.time } else { &mut scratch };
    let mut times = options.times(known);
    let mut first: Option<(&[u8], Timestamp)> = None;
    let mut note = None;
    for field in fields::from(&parsed.bytes, own_fields).filter(has_time_name) {
        let (ts, unit) = match read(&field, &mut times) {
            Ok(Some(found)) => found,
            Ok(None) => continue,
            Err(problem) if options.finds_time && options.require_ts => return Err(problem.under(field.key)),
            Err(problem) => {
                // A later date may yet show the order of day and month.
                *has_assumed |= options.finds_time && problem.is_ambiguous;
                let name = Excerpt(field.key);
                note = Some(format!(
                    "\"{name}\" is not used where its time is unclear; ts_format, tz and dst settle that"
                ));
                continue;
            }
        };
        if parsed.other_time_field.is_none() {
            parsed.other_time_field = Some(String::from_utf8_lossy(field.key).into_owned());
            parsed.other_time_precision = unit.filter(|unit| *unit != Precision::Millis).map(|unit| unit.names().1);
        }
        let (first_key, first_ts) = *first.get_or_insert((field.key, ts));
        if first_ts != ts {
            let (one, other) = (Excerpt(first_key), Excerpt(field.key));
            note =
                Some(format!("\"{one}\" and \"{other}\" hold different times, so neither is used; ts_field names one"));
            break;
        }
    }
    let ts = first.filter(|_| options.finds_time && note.is_none()).map(|(_, ts)| ts);
    if let Some(note) = note.filter(|_| options.finds_time) {
        reading.note(note);
    }
    Ok(ts)
}

pub(super) fn has_time_name(field: &Field) -> bool {
    NAMES.iter().any(|name| field.key.eq_ignore_ascii_case(name.as_bytes()))
}

fn read(field: &Field, times: &mut Times) -> Step<Option<(Timestamp, Option<Precision>)>> {
    if field.tag == tag::DATE {
        return Ok(time_of_value(field.tag, field.value, None, times).ok().map(|ts| (ts, None)));
    }
    fields::text_or_digits(field.tag, field.value).map_or(Ok(None), |text| times.recognize(&text))
}
