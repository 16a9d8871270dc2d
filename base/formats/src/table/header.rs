//! Finds a table's header and delimiter, below whatever title it has.
//!
//! The header is the first row that names a time column and is followed by a row that fits it.

use super::rows::{Cell, SplitRow, Splitter};
use crate::fault::Excerpt;
use crate::time::{self, TimeConventions};
use crate::{Fault, Format, ReadOptions};

/// How far down the header may be.
const MAX_TITLE_ROWS: usize = 100;
/// A window of this size is searched even though it holds fewer rows.
const SEARCH_BYTES: usize = 4 << 20;
const DELIMITERS: [u8; 4] = *b",;\t|";
/// The plain names of a time column. The first that a header has is taken.
const TIME_NAMES: [&str; 9] =
    ["ts", "timestamp", "datetime", "date_time", "date time", "@timestamp", "_time", "date", "time"];

pub(super) struct Header {
    pub(super) delimiter: u8,
    /// Without the unnamed columns at the end.
    pub(super) names: Vec<String>,
    pub(super) time_column: usize,
    /// The time of day, where it has a column of its own.
    pub(super) clock_column: Option<usize>,
    /// The header's offset, and that of the line after it.
    pub(super) start: usize,
    pub(super) end: usize,
}

struct Row {
    start: usize,
    end: usize,
    cells: Vec<String>,
}

impl Row {
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)
    }
}

/// A header, and how sure it is: whether the next row fits, how early it stands, and its width.
type Candidate = (Header, (bool, std::cmp::Reverse<usize>, usize));

/// Gives `None` where the window is too short to tell.
pub(super) fn find(window: &[u8], is_last: bool, options: &ReadOptions) -> Result<Option<Header>, Fault> {
    let declared = options.delimiter.or((options.format() == Format::Tsv).then_some(b'\t')).or(match window {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', sign @ ..0x80, b'\r' | b'\n', ..]
            if !b"\"\r\n".contains(sign) =>
        {
            Some(*sign)
        }
        _ => None,
    });
    let mut best: Option<Candidate> = None;
    let mut widest = Vec::new();
    for &delimiter in declared.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref) {
        let Some(candidate) = search(Splitter { window, is_last, delimiter }, options, &mut widest) else {
            return Ok(None);
        };
        best = candidate.into_iter().chain(best).max_by_key(|(_, rank)| *rank);
    }
    match best {
        Some((header, _)) => Ok(Some(header)),
        None if widest.is_empty() => Err(Fault::syntax("the table is empty: expected a header and rows")),
        None => Err(no_time_column(&widest, options)),
    }
}

/// The best header under one delimiter, or `None` where the window is too short. Keeps the widest row in `widest`.
fn search(splitter: Splitter, options: &ReadOptions, widest: &mut Vec<String>) -> Option<Option<Candidate>> {
    let mut cells = Vec::new();
    let mut best: Option<Candidate> = None;
    let mut next = next_row(splitter, 0, &mut cells)?;
    for _ in 0..MAX_TITLE_ROWS {
        let Some(row) = next else { break };
        next = next_row(splitter, row.end, &mut cells)?;
        if row.width() > widest.len() {
            *widest = row.cells[..row.width()].to_vec();
        }
        let candidate = candidate(&row, next.as_ref(), splitter.delimiter, options);
        best = candidate.into_iter().chain(best).max_by_key(|(_, rank)| *rank);
        // Rows of data above a header would be lost as its title, so the search ends at the first.
        let is_data = row.width() > 2
            && row.cells.iter().all(|cell| !cell.is_empty())
            && row.cells.iter().filter(|cell| is_value(cell)).count() > 1;
        if is_data || best.as_ref().is_some_and(|(_, (fits, ..))| *fits) {
            break;
        }
    }
    Some(best)
}

/// The next row that is not blank, or `None` where the window is too short.
fn next_row<'a>(splitter: Splitter<'a>, mut start: usize, cells: &mut Vec<Cell<'a>>) -> Option<Option<Row>> {
    while start < splitter.window.len() {
        match splitter.split_row(start, cells) {
            SplitRow::Whole(end) if !cells.iter().all(|cell| cell.is_blank()) => {
                return Some(Some(Row { start, end, cells: cells.iter().map(|cell| cell.name()).collect() }));
            }
            SplitRow::Whole(end) | SplitRow::Broken(end, _) => start = end,
            SplitRow::Cut => break,
        }
    }
    (splitter.is_last || splitter.window.len() >= SEARCH_BYTES).then_some(None)
}

fn candidate(row: &Row, next: Option<&Row>, delimiter: u8, options: &ReadOptions) -> Option<Candidate> {
    let mut names = row.cells[..row.width()].to_vec();
    // Some tools write the header as a comment.
    if let Some(name) = names.first()?.strip_prefix('#').filter(|name| !name.is_empty()) {
        names[0] = name.trim_start().to_owned();
    }
    let time_column = match &options.ts_field {
        Some(field) => column_named(&names, field)?,
        None => TIME_NAMES.iter().find_map(|name| column_named(&names, name))?,
    };
    let below = |column: usize| next.and_then(|next| next.cells.get(column)).map_or("", String::as_str);
    let has_date_alone = names[time_column].eq_ignore_ascii_case("date") && !below(time_column).contains(':');
    let is_clock = |&column: &usize| below(column).find(':').is_some_and(|colon| colon <= 2);
    let clock_column = column_named(&names, "time").filter(|_| has_date_alone).filter(is_clock);
    // `Date,2024-03-04` is a line of a title.
    let fits = !names.iter().any(|name| is_date(name))
        && next.is_none_or(|next| {
            next.cells.len() >= names.len()
                && next.width() <= names.len()
                && below(time_column).contains(|c: char| c.is_ascii_digit())
        });
    let rank = (fits, std::cmp::Reverse(row.start), names.len());
    Some((Header { delimiter, names, time_column, clock_column, start: row.start, end: row.end }, rank))
}

fn is_value(text: &str) -> bool {
    time::is_decimal(text) || is_date(text)
}

fn is_date(text: &str) -> bool {
    time::TimeOptions::default()
        .read_text(text, &mut TimeConventions::default())
        .map_or_else(|problem| problem.is_ambiguous, |_| true)
}

/// The column with this name, or else with this name in another letter case.
pub(super) fn column_named(names: &[String], wanted: &str) -> Option<usize> {
    let lower = wanted.to_lowercase();
    names.iter().position(|name| name == wanted).or_else(|| names.iter().position(|name| name.to_lowercase() == lower))
}

fn no_time_column(names: &[String], options: &ReadOptions) -> Fault {
    Fault::rule(match &options.ts_field {
        Some(field) => {
            format!("the header has no column \"{}\", which ts_field names; it has {}", Excerpt(field), list(names))
        }
        None => {
            format!("no header has a column ts, time, timestamp or date; ts_field names another of {}", list(names))
        }
    })
}

pub(super) fn list(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<String> = names.iter().take(SHOWN).map(|name| format!("\"{}\"", Excerpt(name))).collect();
    shown.join(", ") + if names.len() > SHOWN { ", …" } else { "" }
}
