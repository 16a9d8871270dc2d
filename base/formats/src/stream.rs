//! Inputs of any size, in constant memory.
//!
//! An input is read at least twice. A [`Survey`] of all of it settles the encoding and the conventions and finds the
//! bad samples. Only then are samples given out, so the last row has the same say as the first.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8};

pub use crate::compression::decompressed;
use crate::conventions::Conventions;
use crate::fault::Place;
use crate::reader::{Reader, registry_prefix_bytes, unreadable};
pub use crate::reading::Origins;
use crate::reading::Reading;
use crate::{Fault, Format, Parsed, ReadOptions, Timestamp, registry, text};

const WINDOW_BYTES: usize = 128 << 10;
/// What one sample may take as text.
const MAX_WINDOW_BYTES: usize = 32 << 20;
const FAULTS_KEPT: usize = 20;
const MEASUREMENTS_KEPT: usize = 10_000;

/// Why an input cannot be read to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StreamError {
    /// Its bytes cannot be had.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// Its content cannot be used.
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// What a whole input holds.
#[derive(Debug)]
pub struct Survey {
    /// The number of usable samples.
    pub samples: u64,
    /// The number of bad ones.
    pub rejects: u64,
    /// What is wrong with the first twenty of those.
    pub first_faults: Vec<Fault>,
    /// The distinct measurements of line protocol, sorted; no more than 10,000.
    pub measurements: Vec<String>,
    /// What the user should know of how it is read.
    pub notes: Vec<String>,
    /// Where its times and sources come from; of several tables, in the first.
    pub origins: Origins,
    options: ReadOptions,
    encoding: (&'static Encoding, usize),
    conventions: Conventions,
    window_bytes: usize,
}

impl Survey {
    /// Reads an input through, as often as it takes. `open` gives it from its start each time.
    pub fn take<R: Read>(mut open: impl FnMut() -> io::Result<R>, options: &ReadOptions) -> Result<Self, StreamError> {
        options.check()?;
        options.check_without_key()?;
        let outcome = Self::in_windows(&mut open, options, WINDOW_BYTES);
        let fault = match &outcome {
            Err(StreamError::Fault(fault)) => fault,
            Ok(Self { samples: 0, first_faults, .. }) if !first_faults.is_empty() => &first_faults[0],
            _ => return outcome,
        };
        let mut head = Vec::new();
        append(&mut open()?, WINDOW_BYTES, &mut head)?;
        let head = &head[registry_prefix_bytes(&head, options)..];
        unreadable::explain(fault, head, options.format()).map_or(outcome, |fault| Err(fault.into()))
    }

    fn in_windows<R: Read>(
        mut open: impl FnMut() -> io::Result<R>,
        options: &ReadOptions,
        window_bytes: usize,
    ) -> Result<Self, StreamError> {
        let encoding = find_encoding(open()?, options)?;
        let (first_faults, measurements, conventions) = Default::default();
        let mut survey = Self {
            samples: 0,
            rejects: 0,
            first_faults,
            measurements,
            notes: Vec::new(),
            origins: Origins::default(),
            options: options.clone(),
            encoding,
            conventions,
            window_bytes,
        };
        while let Some(learned) = survey.count(open()?)? {
            survey.conventions = learned;
        }
        Ok(survey)
    }

    /// One pass. Gives the conventions for another, if one is needed.
    fn count(&mut self, input: impl Read) -> Result<Option<Conventions>, StreamError> {
        let (mut samples, mut rejects, mut first_faults) = (0, 0, Vec::new());
        let mut measurements = std::collections::BTreeSet::new();
        let mut other_time_field = None;
        let mut pass = Pass::new(self, input)?;
        while let Some(parsed) = pass.next_window()? {
            other_time_field = other_time_field.or(parsed.other_time_field);
            samples += parsed.samples.len() as u64;
            rejects += parsed.rejects.len() as u64;
            first_faults
                .extend(parsed.rejects.into_iter().map(|reject| reject.fault).take(FAULTS_KEPT - first_faults.len()));
            measurements.extend(parsed.measurements.into_iter().take(MEASUREMENTS_KEPT - measurements.len()));
        }
        let learned = pass.reading.conventions_for_next_pass(self.conventions)?;
        let Reading { notes, origins, .. } = pass.reading;
        self.notes = notes;
        self.origins = if self.options.format().is_json() { self.json_origins(other_time_field) } else { origins };
        (self.samples, self.rejects, self.first_faults) = (samples, rejects, first_faults);
        self.measurements = measurements.into_iter().collect();
        Ok(learned)
    }

    fn json_origins(&self, other_time_field: Option<String>) -> Origins {
        let options = &self.options;
        let time_field = options.ts_field.clone().or(other_time_field).unwrap_or_else(|| "ts".to_owned());
        let time = [time_field].into_iter().chain(options.time_field.clone()).collect();
        Origins { time, source: options.source_field.clone() }
    }

    /// The name of the input's encoding, if it is not UTF-8 and neither a mark nor an option named it.
    pub fn guessed_charset(&self) -> Option<&'static str> {
        let (encoding, mark_bytes) = self.encoding;
        (encoding != UTF_8 && mark_bytes == 0 && self.options.charset.is_none()).then(|| encoding.name())
    }

    /// Reads the same input once more, and gives its samples a few thousand at a time. `index` counts within each chunk.
    pub fn samples(&self, input: impl Read) -> Result<impl Iterator<Item = Result<Parsed, StreamError>>, StreamError> {
        let mut pass = Pass::new(self, input)?;
        Ok(std::iter::from_fn(move || pass.next_window().inspect_err(|_| pass.is_done = true).transpose()))
    }
}

/// The format of an input that begins with `head`, for one whose name does not tell.
pub fn guess_format(head: &[u8]) -> Format {
    if registry::json_after_prefix(head).is_some() {
        return Format::Json;
    }
    // Only ASCII matters here, and without its zero bytes UTF-16 reads as that.
    let head: Vec<u8> = head.iter().skip_while(|byte| !byte.is_ascii()).copied().filter(|&byte| byte != 0).collect();
    if matches!(head.trim_ascii_start(), [b'{' | b'[', ..] | [b'/', b'/' | b'*', ..]) {
        return Format::Json;
    }
    // An export of InfluxDB 1 may have more statements than the head holds.
    if head.split(|&byte| byte == b'\n').any(|line| matches!(line.trim_ascii(), b"# DDL" | b"# DML")) {
        return Format::LineProtocol;
    }
    let mut options = ReadOptions::default();
    options.set_format(Format::LineProtocol);
    options.guess_charset = true;
    match crate::read_samples(&head, &options, Timestamp::MIN) {
        Ok(points) if !points.samples.is_empty() && points.samples.len() >= points.rejects.len() => {
            Format::LineProtocol
        }
        _ => Format::Csv,
    }
}

/// The input's encoding and the length of what precedes its text: a byte-order mark or the schema registry's prefix.
fn find_encoding(mut input: impl Read, options: &ReadOptions) -> Result<(&'static Encoding, usize), StreamError> {
    let mut piece = Vec::new();
    let mut is_last = append(&mut input, WINDOW_BYTES, &mut piece)?;
    if let prefix_bytes @ 1.. = registry_prefix_bytes(&piece, options) {
        return Ok((UTF_8, prefix_bytes));
    }
    if let Some(marked) = text::marked_encoding(&piece)? {
        return Ok(marked);
    }
    if let Some(encoding) = options.charset.or_else(|| text::unmarked_utf16(&piece)) {
        return Ok((encoding, 0));
    }
    let mut evidence = text::Evidence::default();
    while !is_last {
        // The last character may be cut short, so it waits for the next piece.
        let tail = piece.iter().rev().take(4).position(|byte| byte & 0xC0 != 0x80).map_or(0, |back| back + 1);
        evidence.add(piece.drain(..piece.len() - tail).as_slice());
        is_last = append(&mut input, WINDOW_BYTES, &mut piece)?;
    }
    evidence.add(&piece);
    Ok((evidence.encoding(), 0))
}

/// Appends `count` bytes, and tells whether the input ended first.
fn append(input: &mut impl Read, count: usize, out: &mut Vec<u8>) -> io::Result<bool> {
    Ok(input.take(count as u64).read_to_end(out)? < count)
}

struct Pass<'a, R> {
    input: R,
    decoder: Option<Decoder>,
    reader: Reader,
    reading: Reading<'a>,
    /// The text that has been decoded and not yet used.
    window: Vec<u8>,
    window_bytes: usize,
    is_done: bool,
}

impl<'a, R: Read> Pass<'a, R> {
    fn new(survey: &'a Survey, mut input: R) -> io::Result<Self> {
        let (encoding, mark_bytes) = survey.encoding;
        append(&mut input, mark_bytes, &mut Vec::new())?;
        Ok(Self {
            input,
            decoder: (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling()),
            reader: Reader::new(&survey.options),
            reading: Reading::new(&survey.options, Timestamp::now(), survey.conventions),
            window: Vec::new(),
            window_bytes: survey.window_bytes,
            is_done: false,
        })
    }

    fn next_window(&mut self) -> Result<Option<Parsed>, StreamError> {
        if self.is_done {
            return Ok(None);
        }
        if self.window.len() >= MAX_WINDOW_BYTES {
            let place = self.place(0);
            let options = self.reading.options;
            let may_be_envelope = options.format().is_json() && options.records.is_none();
            let hint = if may_be_envelope { " If it holds an array of samples, records=PATH names that" } else { "" };
            return Err(Fault::too_large(format!(
                "{place}: what begins here has not ended after 32 MiB; is a quote or a bracket open?{hint}"
            ))
            .into());
        }
        // Doubling keeps the work on one long sample linear.
        self.is_done = self.fill(self.window_bytes.max(self.window.len()))?;
        self.reading.begin_window(self.window.len());
        let used = self.reader.read(&self.window, self.is_done, &mut self.reading)?;
        let parsed = self.reading.end_window(&self.window, used);
        self.window.drain(..used);
        Ok(Some(parsed))
    }

    fn fill(&mut self, count: usize) -> Result<bool, StreamError> {
        let Some(decoder) = &mut self.decoder else { return Ok(append(&mut self.input, count, &mut self.window)?) };
        let mut encoded = Vec::new();
        let is_last = append(&mut self.input, count, &mut encoded)?;
        let mut text =
            String::with_capacity(decoder.max_utf8_buffer_length_without_replacement(encoded.len()).unwrap_or(0));
        let (result, _) = decoder.decode_to_string_without_replacement(&encoded, &mut text, is_last);
        let encoding = decoder.encoding();
        self.window.extend_from_slice(text.as_bytes());
        match result {
            DecoderResult::InputEmpty => Ok(is_last),
            _ => Err(text::not_encoded_in(encoding, self.place(self.window.len())).into()),
        }
    }

    fn place(&mut self, offset: usize) -> Place {
        self.reading.place(&self.window, 0, offset)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::read_samples;

    type Outcome = Result<(Vec<u8>, Vec<String>), String>;

    fn flattened(chunks: Vec<Parsed>) -> (Vec<u8>, Vec<String>) {
        let faults = chunks.iter().flat_map(|chunk| &chunk.rejects).map(|reject| reject.fault.to_string()).collect();
        (chunks.into_iter().flat_map(|chunk| chunk.bytes).collect(), faults)
    }

    /// `format` may be followed by options, as in a content type.
    fn both_ways(format: &str, input: &[u8], window_bytes: usize) -> (Outcome, Outcome) {
        let mut options = ReadOptions::from_content_type(&format!("text/{format}")).unwrap();
        (options.require_ts, options.guess_charset) = (true, true);
        // A stream is refused whole for a value that stays ambiguous.
        let whole = read_samples(input, &options, Timestamp::MIN).and_then(|parsed| {
            let ambiguous =
                parsed.rejects.iter().find(|reject| reject.fault.to_string().contains("ambiguous")).cloned();
            ambiguous.map_or(Ok(flattened(vec![parsed])), |ambiguous| Err(ambiguous.fault))
        });
        let streamed = Survey::in_windows(|| Ok(input), &options, window_bytes)
            .map(|survey| flattened(survey.samples(input).unwrap().map(Result::unwrap).collect()));
        (whole.map_err(|fault| fault.to_string()), streamed.map_err(|error| error.to_string()))
    }

    fn lines(choices: &'static [&'static str]) -> impl Strategy<Value = Vec<&'static str>> {
        prop::collection::vec(prop::sample::select(choices), 1..20)
    }

    const SAMPLES: &[&str] = &[
        "{ts: 1, data: {v: 1.5e3, é: 'ü\\u00e9'}}",
        "/* a\ncomment */ {\"ts\": 2, \"data\": [true, null, -Infinity]}",
        "{ts: \"never\"}",
        "{ts: 3, a: 1, a: 2}",
        "123456",
    ];

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::default()
        })]

        #[test]
        fn windows_do_not_change_json(samples in lines(SAMPLES), window_bytes in 1..80_usize) {
            for input in [format!("[{}] // end", samples.join(",\r\n")), samples.join("\r\n")] {
                let (whole, streamed) = both_ways("json", input.as_bytes(), window_bytes);
                prop_assert_eq!(whole, streamed);
            }
        }

        #[test]
        fn windows_do_not_change_a_table(
            rows in lines(&[
                "03/04/2024;1,234;é", "13/04/2024;1.5;\"a\r\n\"\"b\"", "", "05/05/2024;1", "x;1;2", "05/05/2024;\"1;2",
            ]),
            window_bytes in 1..80_usize,
        ) {
            let text = format!("\u{FEFF}Title\r\ndate;v;note\r\n{}", rows.join("\r\n"));
            let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for input in [text.as_bytes(), &utf16] {
                let (whole, streamed) = both_ways("csv", input, window_bytes);
                prop_assert_eq!(whole, streamed);
            }
        }

        #[test]
        fn windows_do_not_change_envelopes(samples in lines(SAMPLES), window_bytes in 1..80_usize) {
            let array = format!("{{n: -1.5e+3, a: {{x: [{{}}], b: [{}], y: 'z'}}, m: 12345}}", samples.join(",\r\n"));
            let singles: Vec<String> = samples.iter().map(|sample| format!("{{a: {{b: {sample}}}, m: 1}}")).collect();
            for input in [format!("[{array}, {{c: 1}}, {array}]"), singles.join(" ")] {
                let (whole, streamed) = both_ways("json; records=a.b", input.as_bytes(), window_bytes);
                prop_assert_eq!(whole, streamed);
            }
        }

        #[test]
        fn windows_do_not_change_several_tables(
            rows in lines(&[
                "time,v,host", "room,time,v", "UTC,°C,", "when,v,host", "1700000000,1.5,a", "b,1700000000,2", "# c", "",
            ]),
            window_bytes in 1..80_usize,
        ) {
            let input = format!("Position,59.9,10.7\ntime,v,host\n{}", rows.join("\n"));
            let (whole, streamed) = both_ways("csv", input.as_bytes(), window_bytes);
            prop_assert_eq!(whole, streamed);
        }

        #[test]
        fn windows_do_not_change_line_protocol(
            points in lines(&["m,a=é\\ b v=1i 1000000", "m s=\"a\nb\\\"\" 2000000", "# note", "", "m v= 1", "m v=1"]),
            window_bytes in 1..80_usize,
        ) {
            let (whole, streamed) = both_ways("lp", points.join("\r\n").as_bytes(), window_bytes);
            prop_assert_eq!(whole, streamed);
        }
    }
}
