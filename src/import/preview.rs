//! `--dry-run`: shows a file's fields and their types, its first samples and its span of time.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;

use anyhow::Result;
use bson::{RawBsonRef, RawDocument};
use hvdf_formats::stream::Origins;
use hvdf_formats::{Format, json};

use super::check::Checked;
use super::progress_bar;
use super::tally::{Tally, counted};

const SAMPLES_SHOWN: usize = 5;
const MAX_FIELDS: usize = 500;
const MAX_SAMPLE_CHARS: usize = 400;
const MAX_PATH_CHARS: usize = 80;
const MEASUREMENTS_SHOWN: usize = 20;

pub(super) fn show(file: &Checked) -> Result<()> {
    let mut tally = Tally::default();
    let mut fields = Fields::default();
    let mut first_samples = Vec::new();
    let bar = progress_bar(format!("reading {}", file.name), "{bytes}/{total_bytes}")?;
    file.for_each_sample(&bar, |sample| {
        tally.add(sample.ts);
        fields.add(sample.document, &mut String::new());
        if first_samples.len() < SAMPLES_SHOWN {
            let mut text = Vec::new();
            json::write_document(sample.document, &mut text)?;
            first_samples.push(format!(
                "{}  {}",
                sample.ts,
                printable(&String::from_utf8_lossy(&text), MAX_SAMPLE_CHARS)
            ));
        }
        Ok(())
    })?;
    bar.finish_and_clear();

    let mut out = std::io::stdout().lock();
    let bad = Some(file.survey.rejects).filter(|&count| count > 0);
    let bad = bad.map(|count| format!("; {}", counted(count, "bad row"))).unwrap_or_default();
    writeln!(out, "{}: {} with {tally}{bad}", file.name, format_name(file.format))?;
    if let names @ [_, ..] = &file.survey.measurements[..] {
        let shown = printable(&names[..names.len().min(MEASUREMENTS_SHOWN)].join(", "), MAX_SAMPLE_CHARS);
        writeln!(out, "measurements: {shown}{}", if names.len() > MEASUREMENTS_SHOWN { ", …" } else { "" })?;
    }
    for (heading, lines) in [("fields", fields.lines(&file.survey.origins)), ("first samples", first_samples)] {
        if !lines.is_empty() {
            writeln!(out, "{heading}:\n  {}", lines.join("\n  "))?;
        }
    }
    file.print_notes(&tally);
    Ok(())
}

/// The paths that occur in the samples, in order of appearance.
#[derive(Default)]
struct Fields {
    fields: Vec<Field>,
    indexes: HashMap<String, usize>,
    has_more: bool,
}

struct Field {
    path: String,
    /// How many of its values have each type.
    types: BTreeMap<&'static str, u64>,
}

impl Fields {
    /// `path` is that of `document`, with a dot after it, and is left as it was.
    fn add(&mut self, document: &RawDocument, path: &mut String) {
        let parent_bytes = path.len();
        for (key, value) in document.iter().flatten() {
            path.push_str(key.as_str());
            match value {
                RawBsonRef::Document(inner) if !inner.is_empty() && path != "source" => {
                    path.push('.');
                    self.add(inner, path);
                }
                _ if path == "ts" => self.count(path, "time"),
                _ => self.count(path, type_name(value)),
            }
            path.truncate(parent_bytes);
        }
    }

    fn count(&mut self, path: &str, type_name: &'static str) {
        let index = match self.indexes.get(path) {
            Some(&index) => index,
            None if self.fields.len() == MAX_FIELDS => {
                self.has_more = true;
                return;
            }
            None => {
                self.indexes.insert(path.to_owned(), self.fields.len());
                self.fields.push(Field { path: path.to_owned(), types: BTreeMap::new() });
                self.fields.len() - 1
            }
        };
        *self.fields[index].types.entry(type_name).or_default() += 1;
    }

    fn lines(&self, origins: &Origins) -> Vec<String> {
        let paths: Vec<String> = self.fields.iter().map(|field| printable(&field.path, MAX_PATH_CHARS)).collect();
        let width = paths.iter().map(|path| path.chars().count()).max().unwrap_or(0);
        let line = |(field, path): (&Field, &String)| {
            let types: Vec<String> = field.types.iter().map(|(name, count)| format!("{name} ({count})")).collect();
            let origin = match path.as_str() {
                "ts" => &origins.time[..],
                "source" => origins.source.as_slice(),
                _ => &[],
            };
            let origin: Vec<String> = origin.iter().map(|name| format!("{name:?}")).collect();
            let from = if origin.is_empty() { String::new() } else { format!(", from {}", origin.join(" and ")) };
            format!("{path:width$}  {}{from}", types.join(", "))
        };
        let more = self.has_more.then(|| format!("… and more than these {MAX_FIELDS}"));
        self.fields.iter().zip(&paths).map(line).chain(more).collect()
    }
}

fn type_name(value: RawBsonRef<'_>) -> &'static str {
    match value {
        RawBsonRef::Int32(_) | RawBsonRef::Int64(_) | RawBsonRef::Double(_) => "number",
        RawBsonRef::Decimal128(_) => "decimal",
        RawBsonRef::String(_) => "text",
        RawBsonRef::Boolean(_) => "boolean",
        RawBsonRef::DateTime(_) => "date",
        RawBsonRef::Document(_) => "document",
        RawBsonRef::Array(_) => "array",
        RawBsonRef::Binary(_) => "binary",
        RawBsonRef::Null => "null",
        _ => "other",
    }
}

fn format_name(format: Format) -> &'static str {
    match format {
        Format::Csv => "CSV",
        Format::Tsv => "TSV",
        Format::LineProtocol => "line protocol",
        Format::Ndjson => "NDJSON",
        _ => "JSON",
    }
}

/// A file's text for a terminal: short, and without control characters.
fn printable(text: &str, max_chars: usize) -> String {
    let mut shown = String::new();
    let mut characters = text.chars();
    for c in characters.by_ref().take(max_chars) {
        if c.is_control() { shown.extend(c.escape_debug()) } else { shown.push(c) }
    }
    shown.extend(characters.next().map(|_| '…'));
    shown
}
