//! Samples under ids that say nothing to a reader. They are found by the root field `ts`.

use bson::{Document, RawDocument, doc};
use hvdf_common::plugin::read::{ReadError, SortKey};

use crate::storage::documents::{IdLayout, Indexes, key_with_time};

pub(super) struct CustomIds;

impl IdLayout for CustomIds {
    fn time_path(&self) -> &'static str {
        "ts"
    }

    fn key_fields(&self) -> &'static [&'static str] {
        &["_id", "ts"]
    }

    fn sort_key(&self, document: &RawDocument) -> Result<SortKey, ReadError> {
        key_with_time(document, document.get("ts")?)
    }

    fn useful_indexes(&self, _existing: &Indexes) -> Vec<Document> {
        vec![doc! { "ts": 1, "_id": 1 }, doc! { "source": 1, "ts": 1, "_id": 1 }]
    }
}
