//! The formats, and the names and media types that they go by.

/// The syntax of an input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// One sample, an array of them, or one after another; strict or relaxed.
    #[default]
    Json,
    /// JSON, declared to have one sample a line.
    Ndjson,
    /// A table with a header. Its delimiter is detected.
    Csv,
    /// A table with a header, delimited by tabs.
    Tsv,
    /// InfluxDB line protocol.
    LineProtocol,
}

impl Format {
    /// The format with this name, which may also be a file's extension.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.to_ascii_lowercase().as_str() {
            "json" | "json5" | "jsonc" => Some(Self::Json),
            "ndjson" | "jsonl" => Some(Self::Ndjson),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "lp" | "line" | "influx" | "line-protocol" | "line_protocol" | "lineprotocol" => Some(Self::LineProtocol),
            _ => None,
        }
    }

    pub(crate) fn from_media_type(media_type: &str) -> Option<Self> {
        let subtype = media_type.split_once('/').map_or(media_type, |(_, subtype)| subtype);
        match subtype.strip_prefix("x-").unwrap_or(subtype) {
            "jsonlines" | "json-lines" => Some(Self::Ndjson),
            "comma-separated-values" => Some(Self::Csv),
            "tab-separated-values" => Some(Self::Tsv),
            "vnd.influx.line-protocol"
            | "vnd.influxdb.line-protocol"
            | "influxdb-line-protocol"
            | "influx-line-protocol" => Some(Self::LineProtocol),
            subtype if subtype.ends_with("+json") => Some(Self::Json),
            subtype => Self::from_name(subtype),
        }
    }

    pub(crate) fn is_json(self) -> bool {
        matches!(self, Self::Json | Self::Ndjson)
    }

    pub(crate) fn is_table(self) -> bool {
        matches!(self, Self::Csv | Self::Tsv)
    }
}
