//! CSV and TSV as people save them, and the cells of our own exports.
//!
//! An input may hold several tables: each header holds for the rows down to the next.

mod clock;
mod columns;
mod export;
mod header;
mod profile;
mod row;
mod search;
mod split;
mod values;

use std::ops::Range;

use crate::fault::{Place, Problem};
use crate::reading::{Origins, Reading};
use crate::text::NOT_UTF8;
use crate::{Fault, ReadVersion};
use columns::Columns;
pub use export::{write_cell, write_heading};
use header::{Header, TooShort};
use profile::Profile;
use row::Row;
use search::OtherRow;
use split::{Cell, SplitRow, Splitter};

/// The first cells of the rows that stand above each header in Flux's output and in a TOA5 logger's.
const ANNOTATIONS: [&str; 4] = ["#group", "#datatype", "#default", "TOA5"];

#[derive(Default)]
pub(crate) struct TableSamples {
    /// The table that is being read, once the first header has been found.
    table: Option<Table>,
    /// The names in the option `text` that no header has had so far.
    unmatched_text: Vec<String>,
}

struct Table {
    columns: Columns,
    /// One for each column.
    profiles: Vec<Profile>,
    /// The header's names, before repeats are numbered.
    written_names: Vec<String>,
    header_line: Vec<u8>,
    /// Set where `header_line` is a later one than that of `columns`, and names no time column.
    has_lost_time: bool,
}

/// Why the rows of a table end.
enum End {
    Window(usize),
    Header(Header),
}

impl TableSamples {
    pub(crate) fn read(&mut self, window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        let mut at = 0;
        let mut table = match self.table.take() {
            Some(table) => table,
            None => {
                let Some(first) = search::first_header(window, is_last, reading.options)? else { return Ok(0) };
                if let Some(start) = first.numbers_above {
                    let line = reading.place(window, start, start).line;
                    reading.note(format!("line {line} is passed over as a title, since it stands above the header"));
                }
                at = first.header.end();
                self.unmatched_text = reading.options.text_columns.clone().unwrap_or_default();
                let table = self.open(first.header, window, reading)?;
                reading.origins = table.origins();
                table
            }
        };
        loop {
            match table.read_rows(window, at, is_last, reading)? {
                End::Header(header) if table.goes_on_under(&header) => {
                    at = header.end();
                    (table.header_line, table.has_lost_time) = (window[header.line].to_vec(), false);
                    if let Some(units) = &header.units {
                        let note = units_note(window, units, reading);
                        reading.note(note);
                    }
                }
                End::Header(header) => {
                    at = header.end();
                    let next = self.open(header, window, reading)?;
                    table = table.followed_by(next, reading);
                }
                End::Window(used) => {
                    if is_last {
                        self.finish(&table, reading)?;
                    }
                    self.table = Some(table);
                    return Ok(used);
                }
            }
        }
    }

    fn open(&mut self, header: Header, window: &[u8], reading: &mut Reading) -> Result<Table, Fault> {
        let (start, header_line) = (header.line.start, window[header.line.clone()].to_vec());
        let written_names = header.names.clone();
        let mut notes = Vec::new();
        let columns = match str::from_utf8(&header_line) {
            Ok(_) => Columns::new(header, reading.options, &mut notes),
            Err(_) => Err(Problem::syntax(NOT_UTF8)),
        };
        let columns = columns.map_err(|problem| placed(&problem.about("the header"), window, start, reading))?;
        if let Some(units) = &columns.header.units {
            notes.push(units_note(window, units, reading));
        }
        notes.into_iter().for_each(|note| reading.note(note));
        self.unmatched_text.retain(|name| header::column_named(&columns.header.names, name).is_none());
        let profiles = vec![Profile::default(); columns.header.names.len()];
        Ok(Table { columns, profiles, written_names, header_line, has_lost_time: false })
    }

    fn finish(&self, table: &Table, reading: &mut Reading) -> Result<(), Fault> {
        table.take_notes(reading);
        match self.unmatched_text.first().filter(|_| !reading.options.inherited.text_columns) {
            Some(name) => {
                let problem = header::no_column(&table.columns.header.names, name, "text");
                Err(Fault::rule(problem.about("the header").describe()))
            }
            None => Ok(()),
        }
    }
}

impl Table {
    fn read_rows(&mut self, window: &[u8], mut at: usize, is_last: bool, reading: &mut Reading) -> Result<End, Fault> {
        let splitter = Splitter { window, is_last, delimiter: self.columns.header.delimiter };
        let mut cells = Vec::new();
        while at < window.len() {
            let (next, outcome) = match splitter.split_row(at, &mut cells) {
                SplitRow::Cut => break,
                SplitRow::Broken(next, problem) => (next, Err(problem.at(cells.len()))),
                SplitRow::Whole(next) if cells.iter().all(|cell| cell.is_blank()) => (next, Ok(None)),
                SplitRow::Whole(next) => {
                    let Self { columns, profiles, has_lost_time, .. } = self;
                    let mut row = Row { columns, profiles, cells: &cells, window, at, reading };
                    match if *has_lost_time { Err(lost_time()) } else { row.time() } {
                        Ok(ts) => (next, row.write(ts).map(Some)),
                        Err(_) if self.is_remark(&cells, reading.options.version) => (next, Ok(None)),
                        Err(problem) if reading.options.version == ReadVersion::V1 => (next, Err(problem)),
                        Err(problem) => match search::other_row(splitter, at, &self.columns.header, reading.options) {
                            Err(TooShort) => break,
                            Ok(OtherRow::Header(header)) => return Ok(End::Header(header)),
                            Ok(OtherRow::HeaderWithoutTime) => {
                                self.header_line = window[at..next].to_vec();
                                self.has_lost_time = true;
                                (next, Err(Problem::rule("is a new header, and has no time column")))
                            }
                            Ok(OtherRow::Bad) => (next, Err(problem)),
                        },
                    }
                }
            };
            match outcome {
                Ok(Some(start)) => reading.accept(start, at, true, None)?,
                Ok(None) => {}
                Err(problem) => {
                    let problem = problem.about("the row");
                    let fault = placed(&problem, window, at, reading);
                    reading.reject(&[&self.header_line, &window[at..next]], &problem, fault)?;
                }
            }
            at = next;
        }
        Ok(End::Window(at))
    }

    /// Whether a row without a time is a comment or an annotation. The first version took the header again for one.
    fn is_remark(&self, cells: &[Cell], version: ReadVersion) -> bool {
        let first = cells[0].name();
        let names = &self.columns.header.names;
        let is_header =
            || cells.len() >= names.len() && names.iter().zip(cells).all(|(name, cell)| *name == cell.name());
        (first.starts_with('#') && cells[1..].iter().all(|cell| cell.is_blank()))
            || if version == ReadVersion::V1 { is_header() } else { ANNOTATIONS.contains(&first.as_str()) }
    }

    /// Whether `header` is this table's again, whose own rows have shown how to read the columns.
    fn goes_on_under(&self, header: &Header) -> bool {
        header.names == self.written_names && !self.columns.header.dated_rows.is_empty()
    }

    /// The table that the rows under `next`'s header belong to. The same header again goes on with the same profiles.
    fn followed_by(self, next: Self, reading: &mut Reading) -> Self {
        if next.columns.header.names == self.columns.header.names {
            return Self { profiles: self.profiles, ..next };
        }
        self.take_notes(reading);
        next
    }

    fn take_notes(&self, reading: &mut Reading) {
        let columns = self.profiles.iter().zip(&self.columns.header.names);
        columns.flat_map(|(profile, name)| profile.notes(name)).for_each(|note| reading.note(note));
    }

    fn origins(&self) -> Origins {
        let Columns { header, clock_column, source_column, .. } = &self.columns;
        let name = |column: usize| header.names[column].clone();
        let time = [header.time_column].into_iter().chain(*clock_column).map(name).collect();
        Origins { time, source: source_column.map(name) }
    }
}

fn lost_time() -> Box<Problem> {
    Problem::rule("is under a header that has no time column")
}

fn units_note(window: &[u8], units: &Range<usize>, reading: &mut Reading) -> String {
    let first = reading.place(window, units.start, units.start).line;
    let end = units.start + window[units.clone()].trim_ascii_end().len();
    match reading.place(window, units.start, end).line {
        last if last == first => format!("line {first} is passed over: it holds units, and no values"),
        last => format!("lines {first} to {last} are passed over: they hold units, and no values"),
    }
}

/// In a table a problem's offset is the index of its cell, in the row that begins at `start`.
fn placed(problem: &Problem, window: &[u8], start: usize, reading: &mut Reading) -> Fault {
    problem.placed(Place { line: reading.place(window, start, start).line, column: problem.at as u64 + 1 })
}
