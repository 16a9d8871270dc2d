//! Envelopes: documents that hold a sample, or an array of samples, at the path that `records` names.
//!
//! An array is read item by item, so a file that is one envelope needs no more memory than any other.

use bson::RawBsonRef;

use super::{Halt, JsonSamples, may_be_cut, other_time, paths};
use crate::fault::{Excerpt, Problem, Step};
use crate::json::scanner::Scanner;
use crate::reading::Reading;
use crate::{ReadOptions, json};

#[derive(Clone, Copy)]
pub(super) struct OpenArray {
    /// The documents that are open around it.
    depth: usize,
    has_items: bool,
}

impl JsonSamples {
    /// Reads the envelope that the scanner stands at. One with a syntax error leaves none of its samples behind.
    #[inline(never)]
    pub(super) fn envelope(
        &mut self,
        path: &str,
        scanner: &mut Scanner,
        is_last: bool,
        reading: &mut Reading,
    ) -> Result<(), Halt> {
        let start = scanner.at;
        let checkpoint = reading.checkpoint();
        let outcome = match paths::enter(scanner, path.as_bytes()) {
            Err(problem) => Err(Halt::Broken { start, reached: scanner.at, problem }),
            Ok(None) => self.bad_sample(scanner, start, is_last, Problem::no_field(path, "records").at(start), reading),
            Ok(Some(depth)) if scanner.byte() == Some(b'[') => {
                scanner.at += 1;
                self.open_array = Some(OpenArray { depth, has_items: false });
                self.rest_of_envelope(scanner, is_last, reading)
            }
            Ok(Some(depth)) => self.only_sample(start, depth, scanner, is_last, reading),
        };
        match outcome {
            Err(Halt::Broken { reached, problem, .. })
                if self.open_array.is_none() || !may_be_cut(scanner.input, reached, is_last) =>
            {
                self.open_array = None;
                reading.rewind(checkpoint);
                Err(Halt::Broken { start, reached, problem })
            }
            other => other,
        }
    }

    /// Reads the one sample of the envelope that begins at `start`. If it is bad, all of the envelope is kept.
    fn only_sample(
        &mut self,
        start: usize,
        depth: usize,
        scanner: &mut Scanner,
        is_last: bool,
        reading: &mut Reading,
    ) -> Result<(), Halt> {
        let at = scanner.at;
        let sample = match scanner.word() {
            b"null" => scanner.skip_value().map(|()| None),
            _ => self.read_root(scanner, reading).map(Some),
        };
        match sample.and_then(|sample| paths::leave(scanner, depth).map(|()| sample)) {
            Ok(Some(sample)) => self.accept(&sample, at, reading),
            Ok(None) => {
                reading.note("an envelope is passed over where it has null in place of a sample".to_owned());
                Ok(())
            }
            Err(problem) => self.bad_sample(scanner, start, is_last, problem, reading),
        }
    }

    /// Reads on in the open array, to the end of its envelope. Where it halts, it can go on in the next window.
    #[inline(never)]
    pub(super) fn rest_of_envelope(
        &mut self,
        scanner: &mut Scanner,
        is_last: bool,
        reading: &mut Reading,
    ) -> Result<(), Halt> {
        while let Some(array) = self.open_array {
            let start = scanner.at;
            let has_item = next_item(scanner, array);
            if !has_item.map_err(|problem| Halt::Broken { start, reached: scanner.at, problem })? {
                self.open_array = None;
                break;
            }
            self.sample(scanner, is_last, reading).map_err(|halt| match halt {
                Halt::Broken { reached, problem, .. } => Halt::Broken { start, reached, problem },
                refused => refused,
            })?;
            self.open_array = Some(OpenArray { has_items: true, ..array });
        }
        Ok(())
    }

    /// For a sample that lacks a field or is too large: where in its `text` the samples or the time seem to be.
    pub(super) fn advice(&self, text: &[u8], options: &ReadOptions) -> Option<String> {
        let ts_field = options.ts_field.as_deref();
        let usual = [&["ts"][..], &other_time::NAMES].concat();
        let nested = paths::likely_samples(text, ts_field.as_ref().map_or(&usual[..], std::slice::from_ref))?;
        let path = Excerpt(&nested.path);
        let as_path = ts_field.map(|field| format!("ts_field={path}.{}", Excerpt(field)));
        match (nested.is_array, as_path) {
            _ if options.records.as_ref().is_some_and(|records| records.as_bytes() == nested.path) => None,
            (false, Some(as_path)) if self.open_array.is_some() => Some(format!("; {as_path} names the nested one")),
            _ if self.open_array.is_some() => None,
            (true, _) => Some(format!("; the array \"{path}\" may hold the samples, and records={path} reads them")),
            (false, Some(as_path)) if options.records.is_none() => {
                Some(format!("; {as_path} names the nested one, and records={path} reads only that document"))
            }
            (false, _) => Some(format!("; \"{path}\" may be the sample, and records={path} reads it")),
        }
    }
}

/// Moves to the array's next item, or else past the end of its envelope.
fn next_item(scanner: &mut Scanner, array: OpenArray) -> Step<bool> {
    let has_item = if array.has_items { scanner.has_next(b']')? } else { !scanner.eat(b']')? };
    if has_item { scanner.peek().map(|_| true) } else { paths::leave(scanner, array.depth).map(|()| false) }
}

/// An envelope that holds only this item. The whole path is one key there, which `records` finds too.
pub(super) fn around(item: &[u8], path: &str) -> Vec<u8> {
    let mut key = Vec::new();
    json::write_value(RawBsonRef::String(path), &mut key).expect("any text can be written");
    [b"{", &key[..], b":[", item, b"]}"].concat()
}
