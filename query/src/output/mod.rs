//! From samples to the bytes of an answer.

mod answer;
mod table;

use axum::http::{HeaderMap, header};
use bson::RawDocument;
use hvdf_common::plugin::read::ReadError;
use hvdf_formats::json;
use hvdf_runtime::Params;

pub(crate) use self::answer::{Answer, Work, describe_metrics, respond};
pub(crate) use self::table::Table;
use crate::request::{Faults, parse_choice};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Format {
    Json,
    Ndjson,
    Csv,
}

impl Format {
    const NAMES: [(&str, Self); 3] = [("json", Self::Json), ("ndjson", Self::Ndjson), ("csv", Self::Csv)];

    /// The parameter `format`, or else the header `Accept`.
    pub(crate) fn parse(params: &Params, headers: &HeaderMap, faults: &mut Faults) -> Self {
        let named = faults.parse(params, "format", |text| parse_choice("format", text, &Self::NAMES));
        named.unwrap_or_else(|| Self::accepted(headers))
    }

    /// The format that `Accept` prefers. JSON where it names none of ours.
    fn accepted(headers: &HeaderMap) -> Self {
        let lines = headers.get_all(header::ACCEPT).iter().filter_map(|line| line.to_str().ok());
        let offers = lines.flat_map(|line| line.split(',')).filter_map(|offer| {
            let mut pieces = offer.split(';').map(str::trim);
            let format = match pieces.next()?.to_ascii_lowercase().as_str() {
                "application/json" => Self::Json,
                "application/x-ndjson" | "application/ndjson" | "application/jsonl" => Self::Ndjson,
                "text/csv" => Self::Csv,
                _ => return None,
            };
            let weight = pieces.find_map(|piece| piece.strip_prefix("q=")?.parse().ok()).unwrap_or(1.0_f32);
            (weight > 0.0).then_some((format, weight))
        });
        offers
            .reduce(|best, offer| if offer.1 > best.1 { offer } else { best })
            .map_or(Self::Json, |(format, _)| format)
    }

    pub(crate) fn content_type(self) -> &'static str {
        match self {
            Self::Json => "application/json",
            Self::Ndjson => "application/x-ndjson",
            Self::Csv => "text/csv; charset=utf-8",
        }
    }
}

/// Writes samples one after another.
pub(crate) enum Encoder {
    Json(Array),
    Ndjson,
    Csv(Table),
}

impl Encoder {
    #[inline]
    pub(crate) fn write(&mut self, sample: &RawDocument, out: &mut Vec<u8>) -> Result<(), ReadError> {
        match self {
            Self::Json(array) => {
                array.start_item(out);
                json::write_sample(sample, out)?;
            }
            Self::Ndjson => {
                json::write_sample(sample, out)?;
                out.push(b'\n');
            }
            Self::Csv(table) => table.write_row(sample, out)?,
        }
        Ok(())
    }

    pub(crate) fn finish(self, out: &mut Vec<u8>) {
        if let Self::Json(array) = self {
            array.finish(out);
        }
    }
}

/// The brackets and commas of a JSON array.
#[derive(Default)]
pub(crate) struct Array {
    started: bool,
}

impl Array {
    #[inline]
    pub(crate) fn start_item(&mut self, out: &mut Vec<u8>) {
        out.push(if self.started { b',' } else { b'[' });
        self.started = true;
    }

    pub(crate) fn finish(self, out: &mut Vec<u8>) {
        out.extend_from_slice(if self.started { b"]" } else { b"[]" });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn accept_is_read_by_weight() {
        for (accept, expected) in [
            ("*/*", Format::Json),
            ("text/html, Text/CSV; charset=utf-8", Format::Csv),
            ("text/csv;q=0.5, application/x-ndjson", Format::Ndjson),
            ("application/json, text/csv", Format::Json),
            ("text/csv;q=0", Format::Json),
        ] {
            let headers = HeaderMap::from_iter([(header::ACCEPT, accept.parse().unwrap())]);
            assert_eq!(Format::accepted(&headers), expected, "{accept}");
        }
    }
}
