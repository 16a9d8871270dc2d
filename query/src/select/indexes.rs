//! Which of the indexes that speed up reads a slice has.

use bson::{Document, RawDocumentBuf, doc};
use futures_util::TryStreamExt;
use mongodb::{Collection, IndexModel};

use super::{Layout, Order, whole_number};
use crate::error::{ReadError, is_gone};

/// The keys, each with its direction, of a slice's indexes that serve any read.
pub(crate) struct Indexes(Vec<Vec<(String, i64)>>);

impl Indexes {
    pub(crate) async fn of(collection: &Collection<RawDocumentBuf>) -> Result<Self, ReadError> {
        let models: Vec<IndexModel> = match collection.list_indexes().await {
            Err(error) if is_gone(&error) => Vec::new(),
            listed => listed?.try_collect().await?,
        };
        let serves_all = |model: &&IndexModel| {
            model.options.as_ref().is_none_or(|options| {
                let is_partial = options.partial_filter_expression.is_some() || options.sparse == Some(true);
                !is_partial && options.hidden != Some(true) && options.collation.is_none()
            })
        };
        Ok(Self(models.iter().filter(serves_all).map(|model| directions(&model.keys)).collect()))
    }

    /// The sort by source and then newest first that an index gives, on a channel with time ids.
    pub(crate) fn newest_by_source(&self) -> Option<Document> {
        self.0.iter().find_map(|keys| match &keys[..] {
            [(source, one), (id, other), ..] if source == "source" && id == "_id" => {
                Some(doc! { "source": -one * other, "_id": -1 })
            }
            _ => None,
        })
    }

    /// The keys of each index without which the newest samples, of one source or of all, need a scan.
    pub(crate) fn missing(&self, layout: Layout) -> Vec<Document> {
        let by_time = layout.sort(Order::OldestFirst);
        let by_source = [("source".to_owned(), 1.into())].into_iter().chain(by_time.clone()).collect();
        let wanted = match layout {
            Layout::TimeId if self.newest_by_source().is_some() => vec![],
            Layout::TimeId => vec![by_source],
            Layout::DocumentId | Layout::Rollup => vec![by_time],
            Layout::Opaque => vec![by_time, by_source],
        };
        wanted.into_iter().filter(|keys| !self.gives(&directions(keys))).collect()
    }

    fn gives(&self, sort: &[(String, i64)]) -> bool {
        let reversed: Vec<_> = sort.iter().map(|(key, direction)| (key.clone(), -direction)).collect();
        self.0.iter().any(|keys| keys.starts_with(sort) || keys.starts_with(&reversed))
    }
}

/// The leading keys that are ordered, as hashed and text keys are not.
fn directions(keys: &Document) -> Vec<(String, i64)> {
    let Ok(keys) = RawDocumentBuf::try_from(keys) else { return Vec::new() };
    let ordered = |(key, value): (&bson::raw::CStr, _)| Some((key.as_str().to_owned(), whole_number(value)?.signum()));
    keys.iter().map_while(|field| ordered(field.ok()?)).collect()
}
