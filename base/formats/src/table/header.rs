//! A table's header: a row that names a time column, with the rows of units under it.

use std::ops::Range;

use super::split::{Cell, SplitRow, Splitter};
use crate::fault::{Excerpt, Problem};
use crate::time::OwnTime;
use crate::{ReadOptions, ReadVersion, time};

/// A row that has not ended after this is taken not to be there.
const SEARCH_BYTES: usize = 4 << 20;
/// How many rows of units and comments may lie between a header and its first row.
const MAX_UNIT_ROWS: usize = 4;
/// How many rows under a header may show where its time of day is.
const MAX_LEADING_ROWS: usize = 100;
/// The plain names of a time column. The first that a header has is taken.
const TIME_NAMES: [&str; 9] =
    ["ts", "timestamp", "datetime", "date_time", "date time", "@timestamp", "_time", "date", "time"];

pub(super) struct Header {
    pub(super) delimiter: u8,
    /// Without the unnamed columns at the end.
    pub(super) names: Vec<String>,
    pub(super) time_column: usize,
    /// Whether it is written as a comment, as some tools do.
    pub(super) is_comment: bool,
    /// Its line in the window.
    pub(super) line: Range<usize>,
    /// The rows of units under it.
    pub(super) units: Option<Range<usize>>,
    /// The cells of the first row after those, if there is one.
    first_row: Option<Vec<String>>,
    /// The first rows that have a date, as far as they are needed to find the time of day. The first version has none.
    pub(super) dated_rows: Vec<DatedRow>,
}

pub(super) struct DatedRow {
    pub(super) own_time: OwnTime,
    pub(super) cells: Vec<String>,
}

/// The window ends before the question is settled.
pub(super) struct TooShort;

/// A row that is not blank, while it is not known what it is.
#[derive(Clone)]
pub(super) struct TextRow {
    pub(super) line: Range<usize>,
    pub(super) cells: Vec<String>,
}

impl TextRow {
    /// The first at or after `start`.
    pub(super) fn next(splitter: Splitter, mut start: usize) -> Result<Option<Self>, TooShort> {
        let mut cells: Vec<Cell> = Vec::new();
        while start < splitter.window.len() {
            match splitter.split_row(start, &mut cells) {
                SplitRow::Whole(end) if !cells.iter().all(|cell| cell.is_blank()) => {
                    return Ok(Some(Self { line: start..end, cells: cells.iter().map(|cell| cell.name()).collect() }));
                }
                SplitRow::Whole(end) | SplitRow::Broken(end, _) => start = end,
                SplitRow::Cut => break,
            }
        }
        if splitter.is_last || splitter.window.len() - start >= SEARCH_BYTES { Ok(None) } else { Err(TooShort) }
    }

    /// Its cells, without the empty ones at the end.
    pub(super) fn filled(&self) -> &[String] {
        &self.cells[..self.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1)]
    }

    pub(super) fn has_values(&self) -> bool {
        self.cells.iter().any(|cell| is_number(cell) || time::is_date(cell))
    }

    fn is_comment(&self) -> bool {
        matches!(self.filled(), [only] if only.starts_with('#'))
    }
}

impl Header {
    /// The header that `row` is, if it names a time column.
    pub(super) fn of(row: &TextRow, splitter: Splitter, options: &ReadOptions) -> Result<Option<Self>, TooShort> {
        let mut names = row.filled().to_vec();
        let uncommented = names.first().and_then(|name| name.strip_prefix('#')).filter(|name| !name.is_empty());
        let is_comment = uncommented.is_some();
        if let Some(name) = uncommented {
            names[0] = name.trim_start().to_owned();
        }
        let Some(time_column) = time_column(&names, options) else { return Ok(None) };
        let next = TextRow::next(splitter, row.line.end)?;
        let mut header = Self {
            delimiter: splitter.delimiter,
            names,
            time_column,
            is_comment,
            line: row.line.clone(),
            units: None,
            first_row: next.as_ref().map(|next| next.cells.clone()),
            dated_rows: Vec::new(),
        };
        // Under a wrong delimiter every row is one cell, and a title would be joined to the rows below its header.
        if options.version != ReadVersion::V1 && header.names.len() > 1 {
            header.pass_units(next, splitter, options)?;
            header.find_dated_rows(splitter, options)?;
        }
        Ok(Some(header))
    }

    /// The first is enough, unless it has no time of day and a column is named for one.
    fn find_dated_rows(&mut self, splitter: Splitter, options: &ReadOptions) -> Result<(), TooShort> {
        let mut start = self.end();
        let mut names_clock = None;
        for _ in 0..MAX_LEADING_ROWS {
            let Some(row) = TextRow::next(splitter, start)? else { break };
            start = row.line.end;
            let date = self.fits(&row.cells).then(|| &row.cells[self.time_column]);
            let Some(own_time) = date.and_then(|date| options.time.own_time(date)) else {
                let is_header = |column| column == self.time_column || !row.has_values();
                if time_column(&row.cells, options).is_some_and(is_header) {
                    break;
                }
                continue;
            };
            self.dated_rows.push(DatedRow { own_time, cells: row.cells });
            if own_time == OwnTime::Other || !*names_clock.get_or_insert_with(|| self.named_clocks().next().is_some()) {
                break;
            }
        }
        Ok(())
    }

    /// The columns whose names say that they hold the time of day.
    pub(super) fn named_clocks(&self) -> impl Iterator<Item = usize> {
        let date_name = &self.names[self.time_column];
        (0..self.names.len()).filter(move |&column| {
            column != self.time_column && time::names_time_of_day(&self.names[column], date_name)
        })
    }

    /// Rows of text are units only if the row after them has a number under one of those texts.
    fn pass_units(
        &mut self,
        mut next: Option<TextRow>,
        splitter: Splitter,
        options: &ReadOptions,
    ) -> Result<(), TooShort> {
        let mut units = Vec::new();
        for _ in 0..MAX_UNIT_ROWS {
            let Some(row) = next.take_if(|row| row.is_comment() || self.may_be_units(row, options)) else { break };
            next = TextRow::next(splitter, row.line.end)?;
            units.extend((!row.is_comment()).then_some(row));
        }
        let Some(first) = next.filter(|row| self.fits(&row.cells)) else { return Ok(()) };
        let has_unit = |row: &TextRow| {
            let mut columns = row.cells.iter().zip(&first.cells).enumerate();
            columns.any(|(column, (unit, cell))| column != self.time_column && !unit.is_empty() && is_number(cell))
        };
        if units.is_empty() || units.iter().any(has_unit) {
            self.units = units.first().zip(units.last()).map(|(first, last)| first.line.start..last.line.end);
            self.first_row = Some(first.cells);
        }
        Ok(())
    }

    fn may_be_units(&self, row: &TextRow, options: &ReadOptions) -> bool {
        // A row that names a time column is the real header under a title, but `TS` is a logger's unit for times.
        let is_header = time_column(&row.cells, options).is_some_and(|column| row.cells[column] != "TS");
        let time_unit = row.cells.get(self.time_column).map_or("", String::as_str);
        let is_bad_time = time_unit.starts_with(|c: char| c.is_ascii_digit());
        row.filled().len() <= self.names.len() && !is_header && !is_bad_time && !row.has_values()
    }

    fn fits(&self, cells: &[String]) -> bool {
        cells.get(self.names.len()..).is_some_and(|extra| extra.iter().all(String::is_empty))
            && cells[self.time_column].contains(|c: char| c.is_ascii_digit())
    }

    /// Whether the row under it fits it, if there is one. `Date,2024-03-04` is a line of a title.
    pub(super) fn is_likely(&self) -> bool {
        self.first_row.as_ref().is_none_or(|cells| self.fits(cells))
            && !self.names.iter().any(|name| time::is_date(name))
    }

    pub(super) fn first_cell(&self, column: usize) -> &str {
        self.first_row.as_ref().and_then(|cells| cells.get(column)).map_or("", String::as_str)
    }

    /// Where its rows begin.
    pub(super) fn end(&self) -> usize {
        self.units.as_ref().unwrap_or(&self.line).end
    }
}

fn time_column(names: &[String], options: &ReadOptions) -> Option<usize> {
    match &options.ts_field {
        Some(field) => column_named(names, field),
        None => TIME_NAMES.iter().find_map(|name| column_named(names, name)),
    }
}

pub(super) fn is_number(text: &str) -> bool {
    time::is_decimal(text) || (text.contains(',') && time::is_decimal(&text.replace(',', ".")))
}

/// The column with this name, or else with this name in another letter case.
pub(super) fn column_named(names: &[String], wanted: &str) -> Option<usize> {
    let lower = wanted.to_lowercase();
    let matches =
        |name: &String| if name.is_ascii() { name.eq_ignore_ascii_case(&lower) } else { name.to_lowercase() == lower };
    names.iter().position(|name| name == wanted).or_else(|| names.iter().position(matches))
}

/// The problem of a header without the column that `option` names.
pub(super) fn no_column(names: &[String], wanted: &str, option: &str) -> Box<Problem> {
    Problem::rule(format!("has no column \"{}\", which {option} names; it has {}", Excerpt(wanted), list(names)))
}

pub(super) fn list(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<String> = names.iter().take(SHOWN).map(|name| format!("\"{}\"", Excerpt(name))).collect();
    shown.join(", ") + if names.len() > SHOWN { ", …" } else { "" }
}
