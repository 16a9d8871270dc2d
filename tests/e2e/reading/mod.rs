//! Every GET: ranges, pages, exports, aggregates, latest samples and the catalog.

mod aggregates;
mod catalog;
mod exports;
mod latest;
mod names;
mod own_storage;
mod pages;
mod random_aggregates;
mod ranges;
mod slow_readers;
mod trouble;

use bson::oid::ObjectId;
use bson::{Document, doc};

use crate::harness::*;

const DOCUMENT_IDS: &str = "storage: {type: 'raw', config: {id_factory: {type: 'source_time_document'}}}";

/// The path with a query string, whose values are written plainly and hold no `&`.
fn url(bed: &Bed, rest: &str, query: &str) -> String {
    let pairs = query.split('&').filter_map(|pair| pair.split_once('='));
    let pairs: Vec<_> = pairs.map(|(name, value)| format!("{name}={}", encode(value))).collect();
    format!("{}?{}", bed.path(rest), pairs.join("&"))
}

/// Configures channels, and then stores the same samples in each. The writer takes up the new topics together.
fn load(bed: &Bed, server: &Hvdf, channels: &[(&str, &str)], samples: &[Value]) {
    for (channel, config) in channels {
        server.put(&bed.path(&format!("{channel}/config")), format!("{{{config}}}")).expect(204);
    }
    for (channel, _) in channels {
        server.post(&bed.path(&format!("{channel}/data?wait=true")), json!(samples)).expect(200);
    }
}

fn times(samples: &[Value]) -> Vec<i64> {
    samples.iter().map(|sample| sample["ts"].as_i64().unwrap()).collect()
}

fn next_link(reply: &Reply) -> Option<String> {
    Some(reply.header("link")?.strip_prefix('<')?.strip_suffix(">; rel=\"next\"")?.to_owned())
}

/// Follows `Link` to the last page.
pub(crate) fn pages(server: &Http, first: &str) -> Vec<Vec<Value>> {
    let replies = std::iter::successors(Some(server.get(first)), |reply| Some(server.get(&next_link(reply)?)));
    replies.take(1000).map(|reply| reply.expect(200).array()).collect()
}

/// Puts documents straight into a collection, as the original HVDF would have.
fn insert(bed: &Bed, collection: &str, documents: impl IntoIterator<Item = Document>) {
    block_on(bed.feed_db().collection::<Document>(collection).insert_many(documents)).unwrap();
}

/// Stores a configuration where the original HVDF kept it.
fn configure_as_original(bed: &Bed, config: Document) {
    let channels = bed.mongo().database("config").collection::<Document>(&format!("hvdf_channels_{}", bed.feed));
    block_on(channels.insert_one(config)).unwrap();
}

/// A sample with a `time_only` id.
fn stored_sample(ts: i64, unique: u64, fields: Document) -> Document {
    let id = [&ts.to_be_bytes()[2..], &unique.to_be_bytes()[2..]].concat();
    let mut sample = doc! {"_id": ObjectId::from_bytes(id.try_into().unwrap()), "ts": ts};
    sample.extend(fields);
    sample
}

/// How many documents MongoDB looks at in the feed's database while `read` runs.
fn documents_examined(bed: &Bed, read: impl FnOnce()) -> i32 {
    let (database, log) = (bed.feed_db(), bed.feed_db().collection::<Document>("system.profile"));
    block_on(database.run_command(doc! {"profile": 2})).unwrap();
    read();
    block_on(database.run_command(doc! {"profile": 0})).unwrap();
    let entries: Vec<Document> =
        block_on(async { futures_util::TryStreamExt::try_collect(log.find(doc! {}).await?).await }).unwrap();
    block_on(log.drop()).unwrap();
    entries.iter().filter_map(|entry| entry.get_i32("docsExamined").ok()).sum()
}
