//! Reads a whole input with the reader of its format.
//!
//! Where a value can be read in two ways and a later one shows which is meant, the input is read again with that
//! knowledge, so that one convention holds for all of it.

pub(crate) mod unreadable;

use crate::conventions::Conventions;
use crate::element::OwnedValue;
use crate::json_samples::{JsonSamples, Learned};
use crate::reading::Reading;
use crate::table::TableSamples;
use crate::{
    Fault, Format, Parsed, ReadOptions, ReadVersion, Timestamp, line_protocol, record_key, registry, text, time,
};

/// Reads every sample of `input`. One without a time gets `arrival`.
///
/// A bad sample becomes a [`Reject`] and leaves its neighbours alone. An error means that nothing can be used.
pub fn read_samples(input: &[u8], options: &ReadOptions, arrival: Timestamp) -> Result<Parsed, Fault> {
    SampleReader::new(options).read(input, arrival)
}

/// Reads input after input, each to the same result as [`read_samples`]. It is faster where they are small and alike.
pub struct SampleReader<'a> {
    options: &'a ReadOptions,
    learned: Learned,
}

impl<'a> SampleReader<'a> {
    pub fn new(options: &'a ReadOptions) -> Self {
        Self { options, learned: Learned::default() }
    }

    /// Reads every sample of `input`. One without a time gets `arrival`.
    pub fn read(&mut self, input: &[u8], arrival: Timestamp) -> Result<Parsed, Fault> {
        self.options.check_without_key()?;
        self.read_record(input, None, arrival)
    }

    /// As [`read`](Self::read), for the value of a Kafka record. Its key is what `$key` names.
    pub fn read_record(&mut self, value: &[u8], key: Option<&[u8]>, arrival: Timestamp) -> Result<Parsed, Fault> {
        self.options.check()?;
        let key = key.filter(|_| self.options.uses_key()).and_then(record_key::read);
        let input = &value[registry_prefix_bytes(value, self.options)..];
        let outcome = self.settle(input, key.as_ref(), arrival);
        let fault = match &outcome {
            Err(fault) => Some(fault),
            Ok(parsed) if parsed.samples.is_empty() && self.options.version != ReadVersion::V1 => {
                parsed.rejects.first().map(|reject| &reject.fault)
            }
            Ok(_) => None,
        };
        fault.and_then(|fault| unreadable::explain(fault, input, self.options.format())).map_or(outcome, Err)
    }

    /// Reads the input until its conventions are settled.
    #[inline]
    fn settle(&mut self, input: &[u8], key: Option<&OwnedValue>, arrival: Timestamp) -> Result<Parsed, Fault> {
        let may_guess = self.options.guess_charset && !self.options.format().is_json();
        let text = text::decode_body(input, self.options.charset, may_guess)?;
        let mut conventions = Conventions::default();
        let mut rejects_ambiguous = false;
        loop {
            let mut reading = Reading::new(self.options, arrival, conventions);
            reading.rejects_ambiguous = rejects_ambiguous;
            reading.key = key;
            reading.begin_window(text.len());
            self.pass(&text, &mut reading)?;
            if reading.conventions.time.has_likely_seconds {
                reading.note(time::SECONDS_NOTE.to_owned());
            }
            reading.parsed.notes = std::mem::take(&mut reading.notes);
            match reading.conventions_for_next_pass(conventions) {
                Ok(None) if self.options.number_lines => return Ok(reading.take_numbered(&text)),
                Ok(None) => return Ok(reading.parsed),
                Ok(Some(learned)) => conventions = learned,
                Err(_unsettled) => rejects_ambiguous = true,
            }
        }
    }

    fn pass(&mut self, text: &[u8], reading: &mut Reading) -> Result<usize, Fault> {
        match Reader::new(self.options) {
            Reader::Json(mut json) => {
                json.learned = std::mem::take(&mut self.learned);
                let outcome = json.read(text, true, reading);
                self.learned = json.learned;
                outcome
            }
            mut other => other.read(text, true, reading),
        }
    }
}

/// The length of the schema registry's prefix, where `input` has one before its JSON.
#[inline]
pub(crate) fn registry_prefix_bytes(input: &[u8], options: &ReadOptions) -> usize {
    match registry::json_after_prefix(input) {
        Some(json) if options.format().is_json() && options.version != ReadVersion::V1 => input.len() - json.len(),
        _ => 0,
    }
}

/// The reader of one format, with what it carries from one window to the next.
pub(crate) enum Reader {
    Json(JsonSamples),
    Table(Box<TableSamples>),
    LineProtocol(line_protocol::Export),
}

impl Reader {
    pub(crate) fn new(options: &ReadOptions) -> Self {
        match options.format() {
            Format::Json | Format::Ndjson => Self::Json(JsonSamples::default()),
            Format::Csv | Format::Tsv => Self::Table(Box::default()),
            Format::LineProtocol => Self::LineProtocol(line_protocol::Export::default()),
        }
    }

    /// Reads the whole samples in `window` and returns how many bytes they took.
    pub(crate) fn read(&mut self, window: &[u8], is_last: bool, reading: &mut Reading) -> Result<usize, Fault> {
        match self {
            Self::Json(reader) => reader.read(window, is_last, reading),
            Self::Table(reader) => reader.read(window, is_last, reading),
            Self::LineProtocol(export) => line_protocol::read(window, is_last, export, reading),
        }
    }
}
