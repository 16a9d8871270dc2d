//! CSV and TSV as people save them, and the cells of our own exports.
//!
//! A row that does not fit the header is a fault: its cells could belong to other columns.

mod columns;
mod export;
mod header;
mod rows;
mod values;

use crate::element::{self, tag};
use crate::fault::{Place, Problem, Step};
use crate::reading::Reading;
use crate::text::NOT_UTF8;
use crate::{Fault, Timestamp, json};
use columns::Columns;
pub use export::{write_cell, write_heading};
use rows::{Cell, SplitRow, Splitter};
use values::Numbers;

#[derive(Default)]
pub(crate) struct TableSamples {
    /// The columns and the header's line, once it has been found.
    known: Option<(Columns, Vec<u8>)>,
}

impl TableSamples {
    pub(crate) fn read(&mut self, window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        let mut at = 0;
        let (columns, header_line) = match &self.known {
            Some(known) => known,
            None => {
                let Some(header) = header::find(window, is_last, reading.options)? else { return Ok(0) };
                let (start, line) = (header.start, window[header.start..header.end].to_vec());
                at = header.end;
                let columns = match str::from_utf8(&line) {
                    Ok(_) => Columns::new(header, reading.options),
                    Err(_) => Err(Problem::syntax(NOT_UTF8)),
                };
                let columns =
                    columns.map_err(|problem| placed(&problem.about("the header"), window, start, reading))?;
                &*self.known.insert((columns, line))
            }
        };
        let splitter = Splitter { window, is_last, delimiter: columns.header.delimiter };
        let mut cells = Vec::new();
        while at < window.len() {
            let (next, outcome) = match splitter.split_row(at, &mut cells) {
                SplitRow::Cut => break,
                SplitRow::Broken(next, problem) => (next, Err(problem.at(cells.len()))),
                SplitRow::Whole(next) => (next, Row { columns, cells: &cells, reading }.read()),
            };
            match outcome {
                Ok(Some(start)) => reading.accept(start, at, true, None)?,
                Ok(None) => {}
                Err(problem) => {
                    let problem = problem.about("the row");
                    let fault = placed(&problem, window, at, reading);
                    reading.reject(&[header_line, &window[at..next]], &problem, fault)?;
                }
            }
            at = next;
        }
        Ok(at)
    }
}

/// In a table a problem's offset is the index of its cell, in the row that begins at `start`.
fn placed(problem: &Problem, window: &[u8], start: usize, reading: &mut Reading) -> Fault {
    problem.placed(Place { line: reading.place(window, start, start).line, column: problem.at as u64 + 1 })
}

struct Row<'a, 'o> {
    columns: &'a Columns,
    cells: &'a [Cell<'a>],
    reading: &'a mut Reading<'o>,
}

impl Row<'_, '_> {
    /// Writes the sample and returns where it begins, or `None` for a row that holds none.
    fn read(mut self) -> Step<Option<usize>> {
        if self.cells.iter().all(|cell| cell.is_blank()) {
            return Ok(None);
        }
        let ts = match self.check_width().and_then(|()| self.time()) {
            Ok(ts) => ts,
            Err(_) if self.is_remark() => return Ok(None),
            Err(problem) => return Err(problem),
        };
        let start = self.reading.open_sample();
        for &child in &self.columns.fields[Columns::ROOT].children {
            match self.field(child, 2)? {
                None if child == Columns::SOURCE => {
                    Reading::push_default_source(self.reading.options, &mut self.reading.parsed.bytes)
                }
                Some(tag) => {
                    let field = &self.columns.fields[child];
                    let checked = json::check_root_value(child == Columns::SOURCE, tag, &self.reading.parsed.bytes);
                    checked.map_err(|problem| problem.under(field.key.as_bytes()).at(field.column.unwrap_or(0)))?;
                }
                None => {}
            }
        }
        self.reading.close_sample(start, Some(ts)).map(|()| Some(start))
    }

    /// Whether this is a comment, or the header again, as where files were joined.
    fn is_remark(&self) -> bool {
        let names = &self.columns.header.names;
        let is_comment = self.cells[0].name().starts_with('#') && self.cells[1..].iter().all(|cell| cell.is_blank());
        is_comment
            || (self.cells.len() >= names.len()
                && names.iter().zip(self.cells).all(|(name, cell)| *name == cell.name()))
    }

    fn check_width(&self) -> Step<()> {
        let (width, found) = (self.columns.header.names.len(), self.cells.len());
        match self.cells.get(width..) {
            Some(extra) if extra.iter().all(|cell| cell.is_blank()) => Ok(()),
            _ => {
                let hint = if found > width { "; a cell that holds the delimiter needs quotes" } else { "" };
                let cells = if found == 1 { "cell" } else { "cells" };
                Err(Problem::syntax(format!("the row has {found} {cells} and the header {width}{hint}"))
                    .at(width.min(found)))
            }
        }
    }

    fn time(&mut self) -> Step<Timestamp> {
        let header = &self.columns.header;
        let name = &header.names[header.time_column];
        let mut read = || {
            let mut text = self.cells[header.time_column].text()?;
            if let Some(clock) = header.clock_column {
                text = format!("{text} {}", self.cells[clock].text()?).into();
            }
            let (time, known) = (&self.reading.options.time, &mut self.reading.conventions.time);
            match rows::trim(&text) {
                "" => Err(Problem::rule("is empty, and a row needs a time")),
                text if self.columns.is_export => time.read_field(text, name, known.with_counts()),
                text if header.delimiter != b',' && is_decimal_with_comma(text) => {
                    time.read_field(&text.replace(',', "."), name, known)
                }
                text => time.read_field(text, name, known),
            }
        };
        read().map_err(|problem| problem.under(name.as_bytes()).at(header.time_column))
    }

    /// Writes a field that would be at level `depth` as a document, and returns its type. Empty cells make no field.
    fn field(&mut self, index: usize, depth: usize) -> Step<Option<u8>> {
        let field = &self.columns.fields[index];
        let column = field.column.filter(|&column| !self.cells[column].is_blank());
        if column.is_none() && field.children.is_empty() {
            return Ok(None);
        }
        let element_start = self.reading.parsed.bytes.len();
        element::push_key(&mut self.reading.parsed.bytes, tag::DOCUMENT, field.key.as_bytes());
        let tag = match column {
            None => self.document(&field.children, depth)?,
            Some(column) => {
                let placed =
                    |problem: Box<Problem>| problem.under(self.columns.header.names[column].as_bytes()).at(column);
                let tag = self.value(column, depth).map_err(placed)?;
                if self.document(&field.children, depth)?.is_some() {
                    return Err(placed(Problem::rule("has a value, and so do columns for fields within it")));
                }
                Some(tag)
            }
        };
        match tag {
            Some(tag) => self.reading.parsed.bytes[element_start] = tag,
            None => self.reading.parsed.bytes.truncate(element_start),
        }
        Ok(tag)
    }

    fn document(&mut self, children: &[usize], depth: usize) -> Step<Option<u8>> {
        if children.is_empty() {
            return Ok(None);
        }
        let start = element::open(&mut self.reading.parsed.bytes);
        for &child in children {
            self.field(child, depth + 1)?;
        }
        let out = &mut self.reading.parsed.bytes;
        if out.len() == start + 4 {
            out.truncate(start);
            return Ok(None);
        }
        element::close_document(out, start);
        Ok(Some(tag::DOCUMENT))
    }

    fn value(&mut self, column: usize, depth: usize) -> Step<u8> {
        let text = self.cells[column].text()?;
        let Reading { options, conventions, has_assumed, parsed, .. } = &mut *self.reading;
        let delimiter = self.columns.header.delimiter;
        if self.columns.is_export {
            if let Some(tag) = export::read_cell(&text, &options.limits, depth, &mut parsed.bytes)? {
                return Ok(tag);
            }
            if delimiter == b',' && options.decimal_mark.is_none() {
                return Ok(values::plain(&text).push(&text, &mut parsed.bytes));
            }
        }
        // `="007"` is how a file tells a spreadsheet to keep text as it is.
        if let Some(text) =
            text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).filter(|text| !text.contains('"'))
        {
            return Ok(element::push_string(&mut parsed.bytes, text.as_bytes()));
        }
        let mut numbers =
            Numbers { delimiter, declared_mark: options.decimal_mark, seen: &mut conventions.marks, has_assumed };
        Ok(numbers.read(&text)?.push(&text, &mut parsed.bytes))
    }
}

fn is_decimal_with_comma(text: &str) -> bool {
    text.split_once(',').is_some_and(|(whole, _)| whole.len() > 3) && crate::time::is_decimal(&text.replace(',', "."))
}
