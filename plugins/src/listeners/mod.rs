//! The types of the `listeners` slot. Ingest and query build channels too, so none connects before its first call, and
//! those of a type share their connections.

mod channel;
mod kafka;
mod webhook;

use bson::RawDocument;
use hvdf_common::plugin::Registry;
use hvdf_common::{ChannelKey, Outage};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const ESCAPED_IN_HEADERS: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub(crate) fn register(registry: &mut Registry) {
    channel::register(registry);
    kafka::register(registry);
    webhook::register(registry);
}

/// The headers that tell a receiver where samples come from.
fn origin_headers(key: &ChannelKey) -> [(&'static str, String); 2] {
    let channel = utf8_percent_encode(key.channel.as_str(), ESCAPED_IN_HEADERS);
    [("hvdf-feed", key.feed.to_string()), ("hvdf-channel", channel.to_string())]
}

/// Appends a sample as GET returns it.
fn write_json(sample: &RawDocument, json: &mut Vec<u8>) -> Result<(), Outage> {
    hvdf_formats::json::write_sample(sample, json).map_err(|fault| Outage::new(fault.to_string()))
}
