//! Sends one file's samples in requests of bounded size.
//!
//! A request's key is a hash of its body and of the key before it. So the same file gives the same keys again, while
//! equal rows further down in it are stored as often as they occur.

use std::collections::BTreeMap;
use std::ops::Range;

use hvdf_formats::Timestamp;
use indicatif::ProgressBar;
use reqwest::StatusCode;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::client::{Client, Destination, PostError};
use super::tally::Tally;

/// Changing either bound changes the keys, so an import that is repeated with another release would be stored twice.
const REQUEST_SAMPLES: usize = 5_000;
const REQUEST_BYTES: usize = 2 << 20;

struct Entry {
    text: Range<usize>,
    ts: Timestamp,
    line: Option<u64>,
}

pub(crate) struct Loader<'a> {
    client: &'a mut Client,
    feed: &'a str,
    /// Shows messages without tearing the progress bar.
    bar: &'a ProgressBar,
    /// What messages call the samples' origin.
    origin: &'a str,
    /// Whether to leave out the samples that the channel refuses, and go on.
    pub(super) skips_refused: bool,
    text: Vec<u8>,
    pending: BTreeMap<Destination, Vec<Entry>>,
    pending_samples: usize,
    last_key: u128,
    /// The samples that the server has taken.
    pub(crate) loaded: Tally,
    /// Those of `loaded` that an earlier run had sent, and that were not stored again.
    pub(super) repeated: u64,
    /// Refused samples that were left out.
    pub(super) skipped: u64,
    /// Whether some of `loaded` became dead letters.
    pub(crate) has_dead_letters: bool,
    /// Every sample that begins before this line has been dealt with.
    pub(super) pending_from_line: Option<u64>,
}

impl<'a> Loader<'a> {
    pub(crate) fn new(client: &'a mut Client, feed: &'a str, origin: &'a str, bar: &'a ProgressBar) -> Self {
        Self {
            client,
            feed,
            bar,
            origin,
            skips_refused: false,
            text: Vec::new(),
            pending: BTreeMap::new(),
            pending_samples: 0,
            last_key: 0,
            loaded: Tally::default(),
            repeated: 0,
            skipped: 0,
            has_dead_letters: false,
            pending_from_line: None,
        }
    }

    /// Gives the requests keys that only a run with the same label shares. Call it before the first sample.
    pub(super) fn set_label(&mut self, label: &str) {
        self.last_key = xxh3_128(label.as_bytes());
    }

    /// Adds a sample in JSON, and sends what has gathered once that fills a request.
    pub(crate) fn add(
        &mut self,
        destination: Destination,
        sample: &[u8],
        ts: Timestamp,
        line: Option<u64>,
    ) -> Result<(), PostError> {
        let entry = Entry { text: self.text.len()..self.text.len() + sample.len() + 1, ts, line };
        self.text.extend_from_slice(sample);
        self.text.push(b'\n');
        self.pending.entry(destination).or_default().push(entry);
        self.pending_from_line = self.pending_from_line.or(line);
        self.pending_samples += 1;
        if self.pending_samples >= REQUEST_SAMPLES || self.text.len() >= REQUEST_BYTES { self.flush() } else { Ok(()) }
    }

    /// Sends all that has gathered, and waits until it is readable.
    pub(crate) fn flush(&mut self) -> Result<(), PostError> {
        for (destination, entries) in std::mem::take(&mut self.pending) {
            self.last_key = self.key(&self.body(&entries));
            self.send(&destination, entries)?;
        }
        self.text.clear();
        (self.pending_samples, self.pending_from_line) = (0, None);
        Ok(())
    }

    fn send(&mut self, destination: &Destination, mut entries: Vec<Entry>) -> Result<(), PostError> {
        while !entries.is_empty() {
            let body = self.body(&entries);
            let key = self.key(&body);
            let bar = self.bar;
            match self
                .client
                .post(self.feed, destination, key, &body, |cause| bar.suspend(|| eprintln!("waiting: {cause}")))
            {
                Ok(repeated) => {
                    self.repeated += repeated.min(entries.len() as u64);
                    break;
                }
                Err(PostError::DeadLetters(errors)) => {
                    self.has_dead_letters = true;
                    self.show(&errors, &entries);
                    break;
                }
                Err(PostError::Refused { status: StatusCode::UNPROCESSABLE_ENTITY, errors })
                    if self.skips_refused && names_samples(&errors, &entries) =>
                {
                    let refused: Vec<usize> = errors.iter().filter_map(|error| Some(named_sample(error)?.0)).collect();
                    self.show(&errors, &entries);
                    let (count, mut indexes) = (entries.len(), 0..);
                    entries.retain(|_| indexes.next().is_some_and(|index| !refused.contains(&index)));
                    self.skipped += (count - entries.len()) as u64;
                }
                Err(PostError::Refused { status, errors }) => {
                    return Err(PostError::Refused {
                        status,
                        errors: errors.iter().map(|error| on_line(error, &entries)).collect(),
                    });
                }
                Err(error) => return Err(error),
            }
        }
        entries.iter().for_each(|entry| self.loaded.add(entry.ts));
        Ok(())
    }

    fn body(&self, entries: &[Entry]) -> Vec<u8> {
        entries.iter().map(|entry| &self.text[entry.text.clone()]).collect::<Vec<_>>().concat()
    }

    fn key(&self, body: &[u8]) -> u128 {
        let mut hash = Xxh3::new();
        hash.update(&self.last_key.to_be_bytes());
        hash.update(body);
        hash.digest128()
    }

    fn show(&self, errors: &[String], entries: &[Entry]) {
        self.bar.suspend(|| {
            errors
                .iter()
                .filter(|error| named_sample(error).is_some())
                .for_each(|error| eprintln!("{}: {}", self.origin, on_line(error, entries)))
        });
    }
}

/// The index and the cause in a message of the form `sample 3: …`.
fn named_sample(error: &str) -> Option<(usize, &str)> {
    let (number, cause) = error.strip_prefix("sample ")?.split_once(": ")?;
    Some((number.parse::<usize>().ok()?.checked_sub(1)?, cause))
}

fn names_samples(errors: &[String], entries: &[Entry]) -> bool {
    errors.iter().filter_map(|error| named_sample(error)).any(|(index, _)| index < entries.len())
}

/// The server counts the samples of a request, and the user knows only the lines of the file.
fn on_line(error: &str, entries: &[Entry]) -> String {
    let placed =
        named_sample(error).and_then(|(index, cause)| Some(format!("line {}: {cause}", entries.get(index)?.line?)));
    placed.unwrap_or_else(|| error.to_owned())
}
