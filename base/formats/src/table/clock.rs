//! Finds the column that holds the time of day, where the time column has only the date.
//!
//! One is used unasked only if its name says so too: beside a date, `01:30` may as well be a duration or a sunrise.

use super::header::{self, Header};
use crate::fault::{Problem, Step};
use crate::time;
use crate::{ReadOptions, ReadVersion};

/// `is_free` tells the columns that no other option has claimed.
pub(super) fn find(
    header: &Header,
    is_free: impl Fn(usize) -> bool,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Step<Option<usize>> {
    let Header { names, time_column, .. } = header;
    if let Some(field) = &options.time_field {
        let column = header::column_named(names, field).ok_or_else(|| header::no_column(names, field, "time_field"))?;
        if column == *time_column {
            return Err(
                Problem::rule("has its date in the column that time_field names; ts_field names another").at(column)
            );
        }
        return Ok(Some(column));
    }
    let date_name = &names[*time_column];
    let paired = header::column_named(names, "time").filter(|_| date_name.eq_ignore_ascii_case("date"));
    if let Some(column) =
        paired.filter(|&column| is_free(column) || options.ts_field.is_none() || options.version == ReadVersion::V1)
    {
        let first = header.first_cell(column);
        let is_clock = first.find(':').is_some_and(|colon| colon <= 2)
            || (options.version != ReadVersion::V1 && options.ts_field.is_none() && time::is_clock(first));
        if is_clock && !header.first_cell(*time_column).contains(':') {
            return Ok(Some(column));
        }
        if options.ts_field.is_none() {
            let fix = "ts_field says which one counts, and time_field=time combines them";
            return Err(
                Problem::rule(format!("has both date and time, and time is no time of day: {fix}")).at(*time_column)
            );
        }
    }
    if options.version == ReadVersion::V1 || !options.time.is_bare_date(header.first_cell(*time_column)) {
        return Ok(None);
    }
    let others = || (0..names.len()).filter(|column| column != time_column && is_free(*column));
    let is_sure = |column: &usize| time::is_surely_clock(header.first_cell(*column));
    let named = || others().filter(|&column| time::names_time_of_day(&names[column], date_name));
    // A first row with `25:00` is a bad row, and must not put the others at midnight.
    let is_meant_as_clock = |column: &usize| matches!(header.first_cell(*column).find(':'), Some(1 | 2));
    let found = named().find(|column| is_sure(column) || is_meant_as_clock(column));
    if let (None, Some(column)) = (found, named().next().or_else(|| others().find(is_sure))) {
        notes.push(time::unused_clock_note(date_name, &names[column]));
    }
    Ok(found)
}
