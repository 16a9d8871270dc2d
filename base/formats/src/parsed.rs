//! What reading an input gives: its samples as BSON, and the ones that cannot be used.

use std::ops::Range;

use crate::Fault;

/// The samples of one input.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Parsed {
    /// The samples, one BSON document after another. Each begins with an `_id` of twelve zero bytes, at 9..21, for
    /// the caller to fill in, then `ts` as a 64-bit integer, at 25..33. Its other fields follow in their order.
    pub bytes: Vec<u8>,
    /// Where each sample lies in `bytes`.
    pub samples: Vec<ParsedSample>,
    /// The samples that cannot be used.
    pub rejects: Vec<Reject>,
    /// The distinct measurements of line protocol, in order of appearance.
    pub measurements: Vec<String>,
    /// The first field such as `timestamp` that holds the time of a sample without `ts`, whether or not it was used.
    pub other_time_field: Option<String>,
    /// The `precision` that this field needs as `ts_field`, if it needs one.
    pub other_time_precision: Option<&'static str>,
    /// What the user should know of how the input was read. No note has a control character.
    pub notes: Vec<String>,
}

impl Parsed {
    /// The measurement of a sample that came as line protocol.
    pub fn measurement(&self, sample: &ParsedSample) -> Option<&str> {
        self.measurements.get(sample.measurement? as usize).map(String::as_str)
    }
}

/// One usable sample.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ParsedSample {
    /// Its document in [`Parsed::bytes`].
    pub range: Range<usize>,
    /// Its place in the input from 0, counting rejects too. Messages count from 1.
    pub index: u32,
    /// False where `ts` is the time of arrival.
    pub ts_given: bool,
    /// For line protocol, an index into [`Parsed::measurements`].
    pub measurement: Option<u32>,
    /// The line on which it begins, if it was read from a [stream](crate::stream) or with `number_lines`.
    pub line: Option<u64>,
    /// Where it begins in the text that was read.
    pub(crate) input_offset: usize,
}

/// One sample that cannot be used.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reject {
    /// Its place in the input from 0, counting usable samples too.
    pub index: u32,
    /// An input that holds this sample alone, to be read with the same options. A row comes with its header,
    /// and a sample from an envelope with that.
    pub input: Vec<u8>,
    /// What is wrong with it.
    pub fault: Fault,
}
