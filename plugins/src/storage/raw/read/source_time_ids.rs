//! Samples under the id `{source, ts}`. Only the root field `source` is reliable: the original HVDF wrote null into
//! the id.

use async_trait::async_trait;
use bson::{Bson, RawDocument, doc};
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SortKey};

use crate::storage::documents::{IdLayout, Plan, source_time};

pub(super) struct SourceTimeIds;

#[async_trait]
impl IdLayout for SourceTimeIds {
    fn time_path(&self) -> &'static str {
        source_time::TIME_PATH
    }

    fn sort_key(&self, document: &RawDocument) -> Result<SortKey, ReadError> {
        source_time::sort_key(document)
    }

    async fn plan(&self, selection: &SliceSelection, order: Order) -> Result<Plan, ReadError> {
        match source_time::only_source(selection) {
            Some(source) if !has_ids_without_source(selection).await? => {
                Ok(source_time::plan_for_source(self, source, selection, order))
            }
            _ => Ok(Plan::by_time(self, selection, order)),
        }
    }

    fn range_includes_start(&self) -> bool {
        true
    }
}

async fn has_ids_without_source(selection: &SliceSelection) -> Result<bool, ReadError> {
    let find = selection.collection.find_one(source_time::ids_of_source(&Bson::Null, selection.window));
    Ok(find.projection(doc! { "_id": 1 }).max_time(selection.max_time).await?.is_some())
}
