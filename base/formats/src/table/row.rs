//! Makes one row into a sample.
//!
//! A row that does not fit the header is a fault: its cells could belong to other columns.

use super::columns::Columns;
use super::export;
use super::profile::Profile;
use super::split::{self, Cell};
use super::values::{self, Numbers};
use crate::element::{self, tag};
use crate::fault::{Problem, Step};
use crate::reading::Reading;
use crate::time::TimePart;
use crate::{ReadVersion, Timestamp, json, record_key};

pub(super) struct Row<'a, 'o> {
    pub(super) columns: &'a Columns,
    pub(super) profiles: &'a mut [Profile],
    pub(super) cells: &'a [Cell<'a>],
    pub(super) window: &'a [u8],
    /// Its offset in the window.
    pub(super) at: usize,
    pub(super) reading: &'a mut Reading<'o>,
}

impl Row<'_, '_> {
    /// The time of a row that fits the header.
    pub(super) fn time(&mut self) -> Step<Timestamp> {
        self.check_width()?;
        let Columns { header, clock_column, is_export, .. } = self.columns;
        let name = &header.names[header.time_column];
        let placed = |problem: Box<Problem>| problem.under(name.as_bytes()).at(header.time_column);
        let mut text = self.cells[header.time_column].text().map_err(placed)?;
        let options = self.reading.options;
        if let Some(column) = *clock_column {
            let clock = self.cells[column].text().map_err(|problem| problem.at(column))?;
            if options.version != ReadVersion::V1 || options.time_field.is_some() {
                // Under `06:00`, the first release has read `18.00` as a time of day.
                let is_quantity = clock.contains('.') && crate::time::is_decimal(split::trim(&clock));
                if is_quantity && options.time_field.is_none() && !header.first_cell(column).contains(':') {
                    let problem = Problem::rule("may be a quantity; time_field reads it as the time of day");
                    return Err(problem.under(header.names[column].as_bytes()).at(column));
                }
                return self.reading.times().read_with_clock(
                    &TimePart { text: split::trim(&text), name, at: header.time_column },
                    &TimePart { text: split::trim(&clock), name: &header.names[column], at: column },
                );
            }
            text = format!("{text} {clock}").into();
        }
        let mut times = self.reading.times();
        let read = match split::trim(&text) {
            "" => Err(Problem::rule("is empty, and a row needs a time")),
            text if *is_export => {
                times.known.expect_counts();
                times.read_field(text, name)
            }
            text if header.delimiter != b',' && is_decimal_with_comma(text) => {
                times.read_field(&text.replace(',', "."), name)
            }
            text => times.read_field(text, name),
        };
        read.map_err(placed)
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

    /// Writes the sample, and returns where it begins.
    pub(super) fn write(&mut self, ts: Timestamp) -> Step<usize> {
        let start = self.reading.open_sample();
        for &child in &self.columns.fields[Columns::ROOT].children {
            match self.field(child, 2)? {
                None if child == Columns::SOURCE => self.supply_source()?,
                Some(tag) => {
                    let field = &self.columns.fields[child];
                    let checked = json::check_root_value(child == Columns::SOURCE, tag, &self.reading.parsed.bytes);
                    checked.map_err(|problem| problem.under(field.key.as_bytes()).at(field.column.unwrap_or(0)))?;
                }
                None => {}
            }
        }
        self.reading.close_sample(start, Some(ts)).map(|()| start)
    }

    fn supply_source(&mut self) -> Step<()> {
        let Reading { options, key, parsed, .. } = &mut *self.reading;
        let field = options.source_field.as_ref().filter(|_| self.columns.source_column.is_none());
        match field.map(|field| record_key::find(*key, field, "source_field")).transpose()?.flatten() {
            Some(source) => source.push_as(b"source", &mut parsed.bytes),
            None => Reading::push_default_source(options, &mut parsed.bytes),
        }
        Ok(())
    }

    fn has_value(&self, column: usize) -> bool {
        let cell = self.cells[column];
        let is_missing = |markers: &Vec<String>| {
            !self.columns.is_text[column]
                && cell.text().is_ok_and(|text| markers.iter().any(|marker| marker == split::trim(&text)))
        };
        !cell.is_blank() && !self.reading.options.missing_values.as_ref().is_some_and(is_missing)
    }

    /// Writes a field that would be at level `depth` as a document, and returns its type. Empty cells make no field.
    fn field(&mut self, index: usize, depth: usize) -> Step<Option<u8>> {
        let field = &self.columns.fields[index];
        let column = field.column.filter(|&column| self.has_value(column));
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
        let Columns { header, is_export, is_text, source_column, .. } = self.columns;
        let out = &mut parsed.bytes;
        if *is_export && let Some(tag) = export::read_cell(&text, &options.limits, depth, out)? {
            return Ok(tag);
        }
        let is_plain = *is_export && header.delimiter == b',' && options.decimal_mark.is_none();
        // `="007"` is how a file tells a spreadsheet to keep text as it is.
        let protected = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
        if let Some(text) = protected.filter(|text| !is_plain && !text.contains('"')) {
            return Ok(element::push_string(out, text.as_bytes()));
        }
        if is_text[column] {
            return Ok(element::push_string(out, text.as_bytes()));
        }
        if *source_column == Some(column) && options.version != ReadVersion::V1 {
            return Ok(values::source(&text).push(&text, out));
        }
        if is_plain {
            return Ok(values::plain(&text).push(&text, out));
        }
        let declared_mark = options.decimal_mark;
        let mut numbers =
            Numbers { delimiter: header.delimiter, declared_mark, seen: &mut conventions.marks, has_assumed };
        let value = numbers.read(&text)?;
        let tag = value.push(&text, out);
        self.profiles[column].add(value, &text, || self.reading.place(self.window, self.at, self.at).line);
        Ok(tag)
    }
}

fn is_decimal_with_comma(text: &str) -> bool {
    text.split_once(',').is_some_and(|(whole, _)| whole.len() > 3) && crate::time::is_decimal(&text.replace(',', "."))
}
