//! Finds a table's first header and its delimiter below whatever title it has, and tells later headers from bad rows.
//!
//! The first header is the first row that names a time column and is followed by a row that fits it. Rows of data must
//! never be lost as its title, or be taken for a header.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::header::{self, Header, TextRow, TooShort};
use super::split::Splitter;
use crate::{Fault, Format, ReadOptions, ReadVersion, time};

/// How far down the header may be.
const MAX_TITLE_ROWS: usize = 100;
const DELIMITERS: [u8; 4] = *b",;\t|";
/// A count of seconds since 1970 has had this many digits since 2001.
const SECONDS_DIGITS: usize = 10;
/// What loggers write in place of a value.
const NO_VALUE: [&str; 8] = ["na", "n/a", "nan", "inf", "null", "none", "err", "error"];

pub(super) struct FirstHeader {
    pub(super) header: Header,
    /// The offset of the first row in its title that has several numbers.
    pub(super) numbers_above: Option<usize>,
    is_likely: bool,
}

impl FirstHeader {
    /// How sure it is: whether the next row fits, how early it stands, and its width.
    fn rank(&self) -> impl Ord + use<> {
        (self.is_likely, Reverse(self.header.line.start), self.header.names.len())
    }
}

/// Gives `None` where the window is too short to tell.
pub(super) fn first_header(window: &[u8], is_last: bool, options: &ReadOptions) -> Result<Option<FirstHeader>, Fault> {
    let declared = options.delimiter.or((options.format() == Format::Tsv).then_some(b'\t')).or(match window {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', sign @ ..0x80, b'\r' | b'\n', ..]
            if !b"\"\r\n".contains(sign) =>
        {
            Some(*sign)
        }
        _ => None,
    });
    let mut best = None;
    let mut widest = Vec::new();
    for &delimiter in declared.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
        let Ok(found) = search(Splitter { window, is_last, delimiter }, options, &mut widest) else { return Ok(None) };
        best = found.into_iter().chain(best).max_by_key(FirstHeader::rank);
    }
    match best {
        None if widest.is_empty() => Err(Fault::syntax("the table is empty: expected a header and rows")),
        None => Err(no_time_column(&widest, options)),
        found => Ok(found),
    }
}

/// The best header under one delimiter. Keeps the widest row that could be one in `widest`.
fn search(
    splitter: Splitter,
    options: &ReadOptions,
    widest: &mut Vec<String>,
) -> Result<Option<FirstHeader>, TooShort> {
    let mut best: Option<FirstHeader> = None;
    // The rows so far that look like data.
    let mut above: Vec<TextRow> = Vec::new();
    let mut start = 0;
    for _ in 0..MAX_TITLE_ROWS {
        let Some(row) = TextRow::next(splitter, start)? else { break };
        start = row.line.end;
        let is_data = looks_like_data(&row);
        if row.filled().len() > widest.len() && (!is_data || widest.is_empty()) {
            *widest = row.filled().to_vec();
        }
        if let Some(header) = Header::of(&row, splitter, options)? {
            let is_likely = header.is_likely();
            if above.iter().any(|row| is_row_of(&header, row)) {
                break;
            }
            let numbers_above = above.first().map(|row| row.line.start);
            let found = (is_likely || above.is_empty()).then_some(FirstHeader { header, numbers_above, is_likely });
            best = found.into_iter().chain(best).max_by_key(FirstHeader::rank);
        }
        let has_begun = || {
            best.as_ref().is_some_and(|best| best.header.names.len() == row.filled().len())
                || above.last().is_some_and(|previous| are_a_series(previous, &row))
        };
        if best.as_ref().is_some_and(|best| best.is_likely)
            || (is_data && (options.version == ReadVersion::V1 || has_begun()))
        {
            break;
        }
        above.extend(is_data.then_some(row));
    }
    Ok(best)
}

fn looks_like_data(row: &TextRow) -> bool {
    row.filled().len() > 2
        && row.cells.iter().all(|cell| !cell.is_empty())
        && row.cells.iter().filter(|cell| time::is_decimal(cell) || time::is_date(cell)).count() > 1
}

/// Whether `row` has the header's width, and a time of the same kind as its first row.
fn is_row_of(header: &Header, row: &TextRow) -> bool {
    let (first, own) = (header.first_cell(header.time_column), row.cells.get(header.time_column));
    let is_alike = |own: &String| if time::is_decimal(first) { time::is_decimal(own) } else { time::is_date(own) };
    row.cells.len() == header.names.len() && own.is_some_and(is_alike)
}

/// Whether two rows of one width have a time in the same column.
fn are_a_series(one: &TextRow, other: &TextRow) -> bool {
    let is_time =
        |cell: &str| time::is_date(cell) || cell.bytes().take_while(u8::is_ascii_digit).count() >= SECONDS_DIGITS;
    one.cells.len() == other.cells.len()
        && one.cells.iter().zip(&other.cells).any(|(one, other)| is_time(one) && is_time(other))
}

fn no_time_column(names: &[String], options: &ReadOptions) -> Fault {
    Fault::rule(match &options.ts_field {
        Some(field) => header::no_column(names, field, "ts_field").about("the header").describe(),
        None => {
            let names = header::list(names);
            format!("no header has a column ts, time, timestamp or date; ts_field names another of {names}")
        }
    })
}

/// What a row is that has no time under the header above it.
pub(super) enum OtherRow {
    Header(Header),
    /// The rows under it would pass for those of the table above.
    HeaderWithoutTime,
    Bad,
}

/// Looks at the row that begins at `start`.
pub(super) fn other_row(
    splitter: Splitter,
    start: usize,
    above: &Header,
    options: &ReadOptions,
) -> Result<OtherRow, TooShort> {
    let Some(row) = TextRow::next(splitter, start)? else { return Ok(OtherRow::Bad) };
    let Some(header) = Header::of(&row, splitter, options)? else {
        let keeps_a_name = row.cells.iter().zip(&above.names).any(|(cell, name)| cell == name && !name.is_empty());
        let is_header = row.filled().len() == above.names.len()
            && !row.has_values()
            && (keeps_a_name || has_only_new_names(&row, above, options));
        return Ok(if is_header { OtherRow::HeaderWithoutTime } else { OtherRow::Bad });
    };
    let first_time = header.first_cell(header.time_column);
    let has_rows =
        header.is_likely() && (first_time.starts_with(|c: char| c.is_ascii_digit()) || time::is_date(first_time));
    let is_header = if header.names[header.time_column] == above.names[above.time_column] {
        (has_rows && !row.has_values()) || header.time_column == above.time_column
    } else {
        has_rows && !row.has_values()
    };
    // Among headers that are no comments, `# time, in UTC` is none either.
    Ok(if is_header && (above.is_comment || !header.is_comment) { OtherRow::Header(header) } else { OtherRow::Bad })
}

/// Whether `row` has a name of its own in each cell, also where the table `above` has numbers. A bad row mostly has an
/// empty cell, a mark for no value, or a cell that its neighbours have too.
fn has_only_new_names<'a>(row: &'a TextRow, above: &Header, options: &ReadOptions) -> bool {
    let Some(data) = above.dated_rows.first() else { return false };
    let is_missing = |cell: &String| {
        NO_VALUE.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
            || options.missing_values.iter().flatten().any(|mark| mark == cell)
    };
    let mut seen = HashSet::new();
    let is_name =
        |(cell, value): (&'a String, &String)| cell != value && is_word(cell) && !is_missing(cell) && seen.insert(cell);
    let has_numbers =
        data.cells.iter().enumerate().any(|(column, cell)| column != above.time_column && header::is_number(cell));
    has_numbers && row.filled().iter().zip(&data.cells).all(is_name)
}

fn is_word(cell: &str) -> bool {
    cell.starts_with(|c: char| c.is_alphabetic() || c == '_')
}
