//! What the report has a row for.

use crate::databases::Database;
use crate::lines::Sources;

/// A row of the report.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Figure {
    Limit,
    Drain,
    Direct,
    Connector,
    Http,
    Rollup,
    Packed,
    RawBesidePacked,
    Ping,
    Single,
    Latency,
    Cursor,
    Read,
    Page,
    Channels,
    LimitTenfold,
    DrainTenfold,
    HttpTenfold,
    ReadTenfold,
    RollupColumns,
    PackedReconnect,
    PackedDirect,
    PackedLatency,
    PackedShort,
    PackedTenfold,
    PackedSingle,
    Trickle,
    ConversionToPacked,
    ConversionToRaw,
    LiveWrites,
    ConversionBesideLiveWrites,
    PackedRangeDelete,
    RawRangeDelete,
    Lines(Sources),
    Database(Sources, Database),
    DuringLoad(Sources),
}

impl Figure {
    pub(super) fn label(self) -> String {
        let fixed = match self {
            Self::Limit => "the bare driver",
            Self::Drain => "drain of ingest's records",
            Self::Direct => "drain of direct JSON",
            Self::Connector => "MongoDB's connector",
            Self::Http => "HTTP to raw",
            Self::Rollup => "HTTP to rollups",
            Self::Packed => "HTTP to packed",
            Self::RawBesidePacked => "HTTP to raw, as many samples",
            Self::Ping => "`/ping`",
            Self::Single => "one sample a request",
            Self::Latency => "half the top rate",
            Self::Cursor => "a bare cursor",
            Self::Read => "reading JSON",
            Self::Page => "reading JSON, cut by `limit`",
            Self::Channels => "drain of 1,000 channels",
            Self::LimitTenfold => "the bare driver, tenfold",
            Self::DrainTenfold => "drain, tenfold",
            Self::HttpTenfold => "HTTP to raw, tenfold",
            Self::ReadTenfold => "reading JSON, tenfold",
            Self::RollupColumns => "HTTP to rollups, through columns",
            Self::PackedReconnect => "HTTP to packed, a connection a request",
            Self::PackedDirect => "drain of direct JSON to packed",
            Self::PackedLatency => "half the top rate of packed",
            Self::PackedShort => "HTTP to packed, the short run",
            Self::PackedTenfold => "HTTP to packed, tenfold",
            Self::PackedSingle => "one sample a request to packed",
            Self::Trickle => "packed channels that trickle",
            Self::ConversionToPacked => "conversion from raw to packed",
            Self::ConversionToRaw => "conversion from packed to raw",
            Self::LiveWrites => "live writes alone",
            Self::ConversionBesideLiveWrites => "conversion to packed, beside live writes",
            Self::PackedRangeDelete => "range delete from packed",
            Self::RawRangeDelete => "range delete from raw",
            Self::Lines(sources) => return format!("lines to packed, {}", sources.label()),
            Self::Database(sources, database) => return format!("lines to {}, {}", database.label(), sources.label()),
            Self::DuringLoad(sources) => return format!("lines at half the rate, {}", sources.label()),
        };
        fixed.to_owned()
    }
}
