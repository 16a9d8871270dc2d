//! Partial writes: the lines that cannot be stored are left out and named, and the others are published.
//!
//! A line is left out only for a lasting cause. A temporary one fails the whole request, which the client sends again.

use std::collections::BTreeMap;

use axum::http::StatusCode;
use hvdf_formats::Parsed;
use hvdf_runtime::{ApiError, ErrorKind};

use crate::payload::refusal;
use crate::telemetry;

/// The lines of a partial write that are not stored.
pub(super) struct RefusedLines {
    /// Each sample's line number, by its index in the request. 0 for one that could not be parsed.
    line_numbers: Vec<u64>,
    /// By the index of the first sample that each is about.
    causes: BTreeMap<u32, Cause>,
    /// More samples are dead letters than `causes` has.
    pub(super) has_more: bool,
}

struct Cause {
    kind: ErrorKind,
    message: String,
    lines: usize,
}

/// The channels that remain where some of a request's were refused, or their topics.
pub(super) struct Remaining<T> {
    pub(super) kept: Vec<T>,
    /// For each original index, the index into `kept`, or why there is none.
    outcomes: Vec<Result<u32, ApiError>>,
}

/// Moves an error inside where it concerns only one channel's lines. The outer error fails the request.
pub(super) fn confine<T>(outcome: Result<T, ApiError>, accepts_partial: bool) -> Result<Result<T, ApiError>, ApiError> {
    match outcome {
        Err(error) if !accepts_partial || error.is_temporary() => Err(error),
        outcome => Ok(outcome),
    }
}

impl<T> Remaining<T> {
    pub(super) fn new(results: Vec<Result<T, ApiError>>) -> Self {
        let mut remaining = Self { kept: Vec::with_capacity(results.len()), outcomes: Vec::new() };
        for result in results {
            let next_index = remaining.kept.len() as u32;
            match result {
                Ok(value) => {
                    remaining.kept.push(value);
                    remaining.outcomes.push(Ok(next_index));
                }
                Err(error) => remaining.outcomes.push(Err(error)),
            }
        }
        remaining
    }

    pub(super) fn all(kept: Vec<T>) -> Self {
        Self { kept, outcomes: Vec::new() }
    }

    pub(super) fn has_refusals(&self) -> bool {
        self.outcomes.len() > self.kept.len()
    }

    /// The index into `kept` of what had the index `original`, unless it was refused.
    pub(super) fn new_index(&self, original: u32) -> Option<u32> {
        self.outcomes[original as usize].as_ref().ok().copied()
    }
}

impl RefusedLines {
    /// Starts with the lines that could not be parsed. The samples must have been read with `number_lines`.
    pub(super) fn new(parsed: &Parsed) -> Self {
        let mut line_numbers = vec![0; parsed.samples.len() + parsed.rejects.len()];
        for sample in &parsed.samples {
            line_numbers[sample.index as usize] = sample.line.unwrap_or_default();
        }
        let mut causes = BTreeMap::new();
        for reject in &parsed.rejects {
            let error = refusal([reject.fault.clone()], ErrorKind::InvalidSample);
            causes.insert(reject.index, Cause { kind: error.kind(), message: error.to_string(), lines: 1 });
        }
        Self { line_numbers, causes, has_more: false }
    }

    /// Notes one sample. The first reason that is given for it stands.
    pub(super) fn add_sample(&mut self, index: u32, kind: ErrorKind, reason: &str) {
        let message = format!("line {}: {reason}", self.line_numbers[index as usize]);
        self.causes.entry(index).or_insert(Cause { kind, message, lines: 1 });
    }

    /// Notes the samples of refused channels, with one message a channel. `samples` gives each one's index in the
    /// request, and the original index of its channel.
    pub(super) fn add_channels<T>(&mut self, channels: &Remaining<T>, samples: impl Iterator<Item = (u32, u32)>) {
        let mut by_channel: BTreeMap<u32, Vec<u32>> = BTreeMap::new();
        for (index, channel) in samples {
            if channels.new_index(channel).is_none() && !self.causes.contains_key(&index) {
                by_channel.entry(channel).or_default().push(index);
            }
        }
        for (channel, indexes) in by_channel {
            let Err(error) = &channels.outcomes[channel as usize] else { continue };
            let line = self.line_numbers[indexes[0] as usize];
            let message = match indexes.len() - 1 {
                0 => format!("line {line}: {error}"),
                others => format!("line {line} and {others} more: {error}"),
            };
            self.causes.insert(indexes[0], Cause { kind: error.kind(), message, lines: indexes.len() });
        }
    }

    pub(super) fn count_in_metrics(&self) {
        self.causes.values().for_each(|cause| telemetry::count_refused(cause.lines, cause.kind));
    }

    /// The answer, unless no line was refused. It is a 400 whatever the causes: Telegraf would repeat a 413 for ever.
    pub(super) fn into_error(self) -> Option<ApiError> {
        let kind = self.causes.values().next()?.kind;
        let at_least = if self.has_more { "at least " } else { "" };
        let refused: usize = self.causes.values().map(|cause| cause.lines).sum();
        let all = self.line_numbers.len();
        let rest = if refused < all { ", and accepted the rest" } else { "" };
        let mut messages = vec![format!("partial write: refused {at_least}{refused} of {all} lines{rest}")];
        messages.extend(self.causes.into_values().map(|cause| cause.message));
        Some(ApiError::many(kind, messages).with_status(StatusCode::BAD_REQUEST))
    }
}
