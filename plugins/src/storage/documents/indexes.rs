//! Which of the indexes that speed up reads a slice has.

use bson::{Document, RawDocumentBuf};
use futures_util::TryStreamExt;
use hvdf_common::Number;
use hvdf_common::mongo::error_code;
use hvdf_common::plugin::read::ReadError;
use mongodb::{Collection, IndexModel};

const NAMESPACE_NOT_FOUND: i32 = 26;

/// The keys of an index or a sort, each with its direction: 1 or -1.
pub(crate) type SortedKeys = Vec<(String, i64)>;

/// The indexes of a slice that can serve any read: none that is partial, sparse, hidden or has a collation.
pub(crate) struct Indexes(Vec<SortedKeys>);

impl Indexes {
    pub(crate) async fn of(collection: &Collection<RawDocumentBuf>) -> Result<Self, ReadError> {
        let models: Vec<IndexModel> = match collection.list_indexes().await {
            Err(error) if error_code(&error) == Some(NAMESPACE_NOT_FOUND) => Vec::new(),
            listed => listed?.try_collect().await?,
        };
        let serves_all = |model: &&IndexModel| {
            model.options.as_ref().is_none_or(|options| {
                let is_partial = options.partial_filter_expression.is_some() || options.sparse == Some(true);
                !is_partial && options.hidden != Some(true) && options.collation.is_none()
            })
        };
        Ok(Self(models.iter().filter(serves_all).map(|model| sorted_keys(&model.keys)).collect()))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &SortedKeys> {
        self.0.iter()
    }

    /// Whether one of them gives this sort, read forward or backward.
    pub(super) fn give(&self, sort: &Document) -> bool {
        let forward = sorted_keys(sort);
        let backward: Vec<_> = forward.iter().map(|(key, direction)| (key.clone(), -direction)).collect();
        self.iter().any(|keys| keys.starts_with(&forward) || keys.starts_with(&backward))
    }
}

/// The leading keys that are sorted, as hashed and text keys are not.
fn sorted_keys(keys: &Document) -> SortedKeys {
    keys.iter().map_while(|(key, value)| Some((key.clone(), Number::of_bson(value)?.as_i64().signum()))).collect()
}
