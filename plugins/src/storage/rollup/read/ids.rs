//! A stored rollup has `ts` and `source` only in its id, and a client sees both at the root. So filters and projections
//! that name them are rewritten. The original HVDF's rollups of samples without a source have the id `{ts}`.

use async_trait::async_trait;
use bson::{Bson, Document, RawDocument, doc};
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, SortKey};

use crate::storage::documents::{IdLayout, Plan, source_time};

const FIELDS_IN_ID: [&str; 2] = ["ts", "source"];

pub(super) struct RollupIds;

#[async_trait]
impl IdLayout for RollupIds {
    fn time_path(&self) -> &'static str {
        source_time::TIME_PATH
    }

    fn source_path(&self) -> &'static str {
        "_id.source"
    }

    fn sort_key(&self, document: &RawDocument) -> Result<SortKey, ReadError> {
        source_time::sort_key(document)
    }

    async fn plan(&self, selection: &SliceSelection, order: Order) -> Result<Plan, ReadError> {
        Ok(match source_time::only_source(selection) {
            Some(source) => source_time::plan_for_source(self, source, selection, order),
            None => Plan::by_time(self, selection, order),
        })
    }

    fn fields_in_id(&self) -> &'static [&'static str] {
        &FIELDS_IN_ID
    }

    fn stored_filter(&self, filter: Document) -> Document {
        rewrite_filter(filter)
    }

    fn stored_projection(&self, mut projection: Document) -> Document {
        projection.iter_mut().for_each(|(_, value)| rewrite_expression(value));
        projection
    }

    fn range_includes_start(&self) -> bool {
        true
    }
}

fn rewrite_filter(filter: Document) -> Document {
    let rewrite_clause = |clause| match clause {
        Bson::Document(clause) => Bson::Document(rewrite_filter(clause)),
        other => other,
    };
    let (mut in_place, mut in_id) = (Document::new(), Document::new());
    for (key, value) in filter {
        match (key.as_str(), value) {
            ("$and" | "$or" | "$nor", Bson::Array(clauses)) => {
                in_place.insert(key, clauses.into_iter().map(rewrite_clause).collect::<Vec<_>>())
            }
            ("$expr", mut expression) => {
                rewrite_expression(&mut expression);
                in_place.insert(key, expression)
            }
            (path, value) if is_in_id(path) => in_id.insert(format!("_id.{path}"), value),
            (_, value) => in_place.insert(key, value),
        };
    }
    // Kept apart, because the filter may name both `ts` and `_id.ts`.
    if in_id.is_empty() {
        in_place
    } else {
        doc! { "$and": [in_place, in_id] }
    }
}

fn rewrite_expression(expression: &mut Bson) {
    match expression {
        Bson::String(text) if text.strip_prefix('$').is_some_and(is_in_id) => text.insert_str(1, "_id."),
        Bson::Array(items) => items.iter_mut().for_each(rewrite_expression),
        Bson::Document(operands) => {
            operands.iter_mut().filter(|(key, _)| *key != "$literal").for_each(|(_, value)| rewrite_expression(value));
        }
        _ => {}
    }
}

fn is_in_id(path: &str) -> bool {
    path.split('.').next().is_some_and(|root| FIELDS_IN_ID.contains(&root))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rollups_time_and_source_are_found_in_its_id() {
        let filter = doc! {"$or": [{"source.rack": 1}], "tsx": 2, "$expr": {"$eq": ["$ts", {"$literal": "$ts"}]}};
        let rewritten = doc! {
            "$or": [{"$and": [{}, {"_id.source.rack": 1}]}],
            "tsx": 2,
            "$expr": {"$eq": ["$_id.ts", {"$literal": "$ts"}]},
        };
        assert_eq!(rewrite_filter(filter), rewritten);
    }
}
