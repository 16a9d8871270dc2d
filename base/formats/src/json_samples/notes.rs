//! Notes on a sample in JSON that seems to hold a better time than it was given.

use super::{other_time, paths};
use crate::fault::Excerpt;
use crate::reading::Reading;
use crate::{fields, time};

/// For the sample in `text`, which has no time: points out an array within it whose items have one.
#[inline(never)]
pub(super) fn on_arrival_time(text: &[u8], reading: &mut Reading) {
    if reading.options.require_ts || reading.options.records.is_some() || memchr::memchr(b'[', text).is_none() {
        return;
    }
    let nested = paths::likely_samples(text, &[&["ts"][..], &other_time::NAMES].concat());
    if let Some(array) = nested.filter(|nested| nested.is_array && nested.has_time) {
        let path = Excerpt(&array.path);
        reading.note(format!(
            "a sample without ts is stored at its time of arrival; \
             the array \"{path}\" may hold the samples, and records={path} reads them"
        ));
    }
}

/// For the open sample, which lies at midnight: points out a time of day among the fields from `own_fields` on.
/// `has_named_time` tells that its time is from `ts` or `ts_field`.
#[inline(never)]
pub(super) fn on_midnight(own_fields: usize, has_named_time: bool, reading: &mut Reading) {
    let Reading { options, parsed, .. } = &*reading;
    if options.time_field.is_some() {
        return;
    }
    let own = || fields::from(&parsed.bytes, own_fields);
    let note = own().find_map(|clock| {
        let text = fields::text(clock.tag, clock.value).filter(|text| time::is_later_than_midnight(text))?;
        let date_name = match has_named_time {
            true => options.ts_field.as_deref().unwrap_or("ts"),
            false => {
                str::from_utf8(own().find(|date| other_time::has_time_name(date) && date.key != clock.key)?.key).ok()?
            }
        };
        let name = str::from_utf8(clock.key).ok().filter(|name| time::names_time_of_day(name, date_name))?;
        let note = time::unused_clock_note(date_name, name, text);
        Some(if options.ts_field.is_some() { note } else { format!("{note}, together with ts_field=\"{date_name}\"") })
    });
    if let Some(note) = note {
        reading.note(note);
    }
}
