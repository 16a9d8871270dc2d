//! One pass over an input: the state that the readers of all formats share.
//!
//! A reader sees the input as one window or as several in turn, and hands each sample or reject to [`Reading`],
//! which enforces the limits. This module knows no reader.

use crate::conventions::Conventions;
use crate::element::{self, OwnedValue, tag};
use crate::fault::{Place, Problem, Step};
use crate::limits::sample_too_large;
use crate::time::Times;
use crate::{Fault, Parsed, ParsedSample, ReadOptions, Reject, Timestamp, text};

const TS_OFFSET: usize = 25;
const SAMPLE_HEAD: [u8; 33] = *b"\0\0\0\0\x07_id\0\0\0\0\0\0\0\0\0\0\0\0\0\x12ts\0\0\0\0\0\0\0\0\0";
/// Past this many bad samples an input is refused whole.
const MAX_REJECTS: usize = 10_000;
const MAX_NOTES: usize = 20;
/// What rejects may take beyond the size of the input: a row's header is repeated in each.
const REJECT_SLACK_BYTES: usize = 16 << 20;
/// What the samples of any input may take. A table's keys are repeated in every row, so its size does not bound them.
const PARSED_FLOOR_BYTES: usize = 256 << 20;

pub(crate) struct Reading<'a> {
    pub(crate) options: &'a ReadOptions,
    pub(crate) conventions: Conventions,
    pub(crate) parsed: Parsed,
    /// The record's key, if it has one and the options use it.
    pub(crate) key: Option<&'a OwnedValue>,
    /// For the whole input, unlike what is in `parsed`.
    pub(crate) notes: Vec<String>,
    pub(crate) origins: Origins,
    /// Samples and rejects in earlier windows.
    earlier_samples: u64,
    /// Whether a value has been read by conventions that a later one may change.
    pub(crate) has_assumed: bool,

    arrival: Timestamp,
    first_ambiguity: Option<Fault>,
    /// Set once it is known that nothing in the input settles its ambiguous values. Each is then a bad sample like any other.
    pub(crate) rejects_ambiguous: bool,
    next_index: u32,
    window_bytes: usize,
    window_place: Place,
    reject_bytes: usize,
    /// An offset in the window and its place. It only moves forward, so that many faults cost one scan.
    known_place: (usize, Place),
}

/// The columns or fields that an input's times and sources come from.
#[derive(Clone, Debug, Default)]
pub struct Origins {
    /// That of the time, and then that of the time of day, if it has its own.
    pub time: Vec<String>,
    /// That of the source.
    pub source: Option<String>,
}

/// How far a window has been read.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoint {
    samples: usize,
    rejects: usize,
    next_index: u32,
}

impl<'a> Reading<'a> {
    pub(crate) fn new(options: &'a ReadOptions, arrival: Timestamp, conventions: Conventions) -> Self {
        Self {
            options,
            conventions,
            parsed: Parsed::default(),
            key: None,
            notes: Vec::new(),
            origins: Origins::default(),
            earlier_samples: 0,
            has_assumed: false,

            arrival,
            first_ambiguity: None,
            rejects_ambiguous: false,
            next_index: 0,
            window_bytes: 0,
            window_place: Place::START,
            reject_bytes: 0,
            known_place: (0, Place::START),
        }
    }

    pub(crate) fn begin_window(&mut self, length: usize) {
        self.window_bytes = length;
        self.parsed.bytes.reserve(length + length / 4 + 64);
    }

    /// Takes the samples of a window whose first `used` bytes will not be seen again.
    pub(crate) fn end_window(&mut self, window: &[u8], used: usize) -> Parsed {
        let parsed = self.take_numbered(window);
        self.window_place = self.place(window, used, used);
        self.known_place = (0, self.window_place);
        self.earlier_samples += u64::from(std::mem::take(&mut self.next_index));
        self.reject_bytes = 0;
        parsed
    }

    /// Takes the samples of a window, each with its line.
    pub(crate) fn take_numbered(&mut self, window: &[u8]) -> Parsed {
        self.known_place = (0, self.window_place);
        let mut parsed = std::mem::take(&mut self.parsed);
        for sample in &mut parsed.samples {
            sample.line = Some(self.place(window, sample.input_offset, sample.input_offset).line);
        }
        parsed
    }

    /// The conventions to read the input again with, if this pass needed them and has learned something.
    /// Fails with the first ambiguity that remains.
    pub(crate) fn conventions_for_next_pass(&mut self, at_start: Conventions) -> Result<Option<Conventions>, Fault> {
        if (self.first_ambiguity.is_some() || self.has_assumed) && self.conventions != at_start {
            return Ok(Some(self.conventions));
        }
        self.first_ambiguity.take().map_or(Ok(None), Err)
    }

    /// The number of the current sample in messages.
    pub(crate) fn sample_number(&self) -> u64 {
        self.earlier_samples + u64::from(self.next_index) + 1
    }

    /// The place of `offset`, which lies in the sample that begins at `start`.
    pub(crate) fn place(&mut self, window: &[u8], start: usize, offset: usize) -> Place {
        let (known, place) = self.known_place;
        let start = start.max(known);
        self.known_place = (start, place.after(&window[known..start]));
        self.known_place.1.after(&window[start..offset.clamp(start, window.len())])
    }

    /// Writes the head of a sample, and returns where it begins.
    #[inline]
    pub(crate) fn open_sample(&mut self) -> usize {
        self.parsed.bytes.extend_from_slice(&SAMPLE_HEAD);
        self.parsed.bytes.len() - SAMPLE_HEAD.len()
    }

    /// Writes the source that the options give to a sample without one.
    pub(crate) fn push_default_source(options: &ReadOptions, out: &mut Vec<u8>) {
        if let Some(source) = options.default_source() {
            source.push_as(b"source", out);
        }
    }

    pub(crate) fn times(&mut self) -> Times<'_> {
        self.options.times(&mut self.conventions.time)
    }

    /// Tells the user something, unless that has been said or there are too many notes.
    #[cold]
    pub(crate) fn note(&mut self, note: String) {
        if self.notes.len() < MAX_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        let Parsed { samples, rejects, .. } = &self.parsed;
        Checkpoint { samples: samples.len(), rejects: rejects.len(), next_index: self.next_index }
    }

    /// Forgets the samples and rejects since a checkpoint in this window.
    pub(crate) fn rewind(&mut self, to: Checkpoint) {
        self.parsed.samples.truncate(to.samples);
        self.parsed.rejects.truncate(to.rejects);
        self.next_index = to.next_index;
        self.discard();
    }

    /// Ends the sample that begins at `start`, and checks it against the options.
    #[inline]
    pub(crate) fn close_sample(&mut self, start: usize, ts: Option<Timestamp>) -> Step<()> {
        let bytes = &mut self.parsed.bytes;
        element::close_document(bytes, start);
        if bytes.len() - start > self.options.limits.sample_bytes {
            return Err(sample_too_large(self.options.limits.sample_bytes));
        }
        if ts.is_none() && self.options.require_ts {
            return Err(Problem::lacking(
                "has no ts, which is needed here, as in any import or request with an Idempotency-Key; \
                 ts_field names another field",
            ));
        }
        debug_assert_eq!(bytes[start + TS_OFFSET - 4], tag::INT64);
        bytes[start + TS_OFFSET..][..8].copy_from_slice(&ts.unwrap_or(self.arrival).millis().to_le_bytes());
        Ok(())
    }

    /// Counts the closed sample that begins at `start`, and at `input_offset` in the window, as usable.
    #[inline]
    pub(crate) fn accept(
        &mut self,
        start: usize,
        input_offset: usize,
        ts_given: bool,
        measurement: Option<u32>,
    ) -> Result<(), Fault> {
        let index = self.take_index()?;
        let end = self.parsed.bytes.len();
        if end > PARSED_FLOOR_BYTES && end / 8 > self.window_bytes {
            return Err(Fault::too_large("the samples take more than 256 MiB as BSON; send fewer at a time"));
        }
        self.parsed.samples.push(ParsedSample {
            range: start..end,
            index,
            ts_given,
            measurement,
            line: None,
            input_offset,
        });
        Ok(())
    }

    /// Drops what has been written of the current sample.
    pub(crate) fn discard(&mut self) {
        self.parsed.bytes.truncate(self.parsed.samples.last().map_or(0, |sample| sample.range.end));
    }

    /// Counts the current sample as bad. Its `chunks`, joined, are an input that holds it alone.
    #[cold]
    pub(crate) fn reject(&mut self, chunks: &[&[u8]], problem: &Problem, fault: Fault) -> Result<(), Fault> {
        self.discard();
        let index = self.take_index()?;
        if problem.is_ambiguous && !self.rejects_ambiguous {
            self.first_ambiguity.get_or_insert(fault);
            return Ok(());
        }
        // The mark overrides the charset in the options, since these bytes are UTF-8 by now.
        let mut input = if self.options.charset.is_some() { text::UTF8_MARK.to_vec() } else { Vec::new() };
        chunks.iter().for_each(|chunk| input.extend_from_slice(chunk));
        self.reject_bytes += input.len();
        self.parsed.rejects.push(Reject { index, input, fault });
        let rejects = &self.parsed.rejects;
        if rejects.len() > MAX_REJECTS || self.reject_bytes > self.window_bytes + REJECT_SLACK_BYTES {
            let first = &rejects[0].fault;
            return Err(Fault::new(first.kind(), format!("{first}; at least {} more are bad", rejects.len() - 1)));
        }
        Ok(())
    }

    #[inline]
    fn take_index(&mut self) -> Result<u32, Fault> {
        let limit = self.options.limits.samples.min(1 << 20);
        if self.next_index as usize >= limit {
            return Err(Fault::too_large(format!(
                "there are more than {limit} samples, the limit; send fewer at a time"
            )));
        }
        self.next_index += 1;
        Ok(self.next_index - 1)
    }
}
