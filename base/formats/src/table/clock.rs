//! Finds the column that holds the time of day, where the time column has only the date.
//!
//! One is used unasked only if its name says so too: beside a date, `01:30` may as well be a duration or a sunrise.
//! A row without a good time of day must not put the others at midnight, nor itself when its dead letter is replayed.

use super::header::{self, Header};
use crate::fault::{Problem, Step};
use crate::time::{self, OwnTime};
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
        if is_clock_of_date(header, column, options) {
            return Ok(Some(column));
        }
        if options.ts_field.is_none() {
            let fix = "ts_field says which one counts, and time_field=time combines them";
            return Err(
                Problem::rule(format!("has both date and time, and time is no time of day: {fix}")).at(*time_column)
            );
        }
    }
    Ok(if options.version == ReadVersion::V1 { None } else { find_unasked(header, is_free, options, notes) })
}

/// Whether the column `Time` holds the time of day of the column `Date`.
fn is_clock_of_date(header: &Header, column: usize, options: &ReadOptions) -> bool {
    let has_colon = |cell: &str| cell.find(':').is_some_and(|colon| colon <= 2);
    if options.version == ReadVersion::V1 {
        return has_colon(header.first_cell(column)) && !header.first_cell(header.time_column).contains(':');
    }
    // Without a date, no row can be misread.
    let Some(first) = header.dated_rows.first() else { return true };
    let is_in_digits = |cell: &str| matches!(cell.len(), 4 | 6) && cell.bytes().all(|byte| byte.is_ascii_digit());
    let is_clock = |cell: &str| {
        has_colon(cell)
            || (options.ts_field.is_none()
                && (time::is_surely_clock(cell) || (is_in_digits(cell) && time::is_clock(cell))))
    };
    !first.cells[header.time_column].contains(':') && telling_cell(header, column).is_some_and(is_clock)
}

fn find_unasked(
    header: &Header,
    is_free: impl Fn(usize) -> bool,
    options: &ReadOptions,
    notes: &mut Vec<String>,
) -> Option<usize> {
    let Header { names, time_column, dated_rows, .. } = header;
    let named = || header.named_clocks().filter(|&column| is_free(column));
    let Some(first) = dated_rows.first() else {
        return named().find(|&column| time::starts_like_clock(header.first_cell(column)));
    };
    let unused = match first.own_time {
        OwnTime::Missing => {
            let has_clocks = |&column: &usize| telling_cell(header, column).is_some_and(time::starts_like_clock);
            // Elsewhere the first release took a column without any time of day for a field, and may have been right.
            let may_refuse = options.inherited.ts_field || (options.is_for_record && dated_rows.len() == 1);
            let has_only_bad_cells = |&column: &usize| may_refuse && telling_cell(header, column).is_none();
            if let found @ Some(_) = named().find(has_clocks).or_else(|| named().find(has_only_bad_cells)) {
                return found;
            }
            let is_clock = |cell: &str| time::is_surely_clock(cell) || time::is_span(cell);
            let mut others = (0..names.len()).filter(|&column| column != *time_column && is_free(column));
            named().next().or_else(|| others.find(|&column| cells(header, column).any(is_clock)))
        }
        _ if dated_rows.iter().any(|row| row.own_time == OwnTime::Other) => None,
        _ => named().find(|&column| cells(header, column).any(time::is_later_than_midnight)),
    };
    notes.extend(
        unused.map(|column| time::unused_clock_note(&names[*time_column], &names[column], &first.cells[column])),
    );
    None
}

fn cells(header: &Header, column: usize) -> impl Iterator<Item = &str> {
    header.dated_rows.iter().map(move |row| row.cells[column].as_str())
}

/// The first cell that shows whether a column holds times of day or quantities. `25:00` is a bad time of day.
fn telling_cell(header: &Header, column: usize) -> Option<&str> {
    cells(header, column)
        .find(|cell| header::is_number(cell) || (time::starts_like_clock(cell) && !time::is_span(cell)))
}
