//! Has MongoDB filter or project rebuilt samples, which it gets as literals in a `$documents` stage.

use std::collections::HashSet;
use std::time::Duration;

use bson::{Document, RawArrayBuf, RawDocumentBuf, doc, rawdoc};
use futures_util::TryStreamExt;
use hvdf_common::plugin::read::{ReadError, SliceSelection};
use mongodb::Collection;

/// The samples of one command. A larger sample goes alone.
const COMMAND_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub(super) struct Server {
    collection: Collection<RawDocumentBuf>,
    max_time: Duration,
}

impl Server {
    pub(super) fn of(selection: &SliceSelection) -> Self {
        Self { collection: selection.collection.clone(), max_time: selection.max_time }
    }

    /// Fails as a read of raw samples with this filter would.
    pub(super) async fn check_filter(&self, filter: &Document) -> Result<(), ReadError> {
        refuse_operators("query", filter, &["$text", "$near", "$nearSphere"], "it needs an index")?;
        self.find_nothing(filter, Document::new()).await
    }

    /// The same for a projection.
    pub(super) async fn check_projection(&self, spec: &Document) -> Result<(), ReadError> {
        let cause = "use an expression, such as $filter or $firstN";
        if let Some(path) = spec.keys().find(|path| path.ends_with(".$")) {
            return Err(ReadError::BadRequest(vec![format!(
                "proj: {path}: a packed channel has no positional $: {cause}"
            )]));
        }
        refuse_operators("proj", spec, &["$slice", "$elemMatch", "$meta"], cause)?;
        self.find_nothing(&Document::new(), spec.clone()).await
    }

    async fn find_nothing(&self, filter: &Document, projection: Document) -> Result<(), ReadError> {
        let find = self.collection.find_one(doc! { "$and": [{ "_id": "" }, filter] });
        find.projection(projection).max_time(self.max_time).await?;
        Ok(())
    }

    /// Whether each sample matches.
    pub(super) async fn matches(&self, samples: &[RawDocumentBuf], filter: &Document) -> Result<Vec<bool>, ReadError> {
        let stages = [doc! { "$match": filter }, doc! { "$project": { "_id": 1 } }];
        let mut verdicts = Vec::with_capacity(samples.len());
        for chunk in command_sized(samples)? {
            let found = self.run(chunk, &stages).await?;
            let matching = found.iter().map(|sample| sample.get_object_id("_id")).collect::<Result<HashSet<_>, _>>()?;
            for sample in chunk {
                verdicts.push(matching.contains(&sample.get_object_id("_id")?));
            }
        }
        Ok(verdicts)
    }

    pub(super) async fn project(
        &self,
        samples: &[RawDocumentBuf],
        spec: &Document,
    ) -> Result<Vec<RawDocumentBuf>, ReadError> {
        let mut projected = Vec::with_capacity(samples.len());
        for chunk in command_sized(samples)? {
            projected.extend(self.run(chunk, &[doc! { "$project": spec }]).await?);
        }
        Ok(projected)
    }

    async fn run(&self, samples: &[RawDocumentBuf], stages: &[Document]) -> Result<Vec<RawDocumentBuf>, ReadError> {
        let literals: RawArrayBuf = samples.iter().map(|sample| &**sample).collect();
        let mut pipeline = RawArrayBuf::new();
        pipeline.push(rawdoc! { "$documents": { "$literal": literals } });
        for stage in stages {
            pipeline.push(RawDocumentBuf::try_from(stage)?);
        }
        let command = rawdoc! {
            "aggregate": 1,
            "pipeline": pipeline,
            "cursor": { "batchSize": samples.len() as i64 + 1 },
            "maxTimeMS": self.max_time.as_millis() as i64,
        };
        let database = self.collection.client().database(&self.collection.namespace().db);
        Ok(database.run_raw_cursor_command(command).await?.with_type().try_collect().await?)
    }
}

/// Samples are told apart by their ids in an answer, so two that share one go in different commands.
fn command_sized(samples: &[RawDocumentBuf]) -> Result<Vec<&[RawDocumentBuf]>, ReadError> {
    let mut chunks = Vec::new();
    let mut ids = HashSet::new();
    let mut start = 0;
    let mut bytes = 0;
    for (index, sample) in samples.iter().enumerate() {
        let id = sample.get_object_id("_id")?;
        if index > start && (ids.contains(&id) || bytes + sample.as_bytes().len() > COMMAND_BYTES) {
            chunks.push(&samples[start..index]);
            ids.clear();
            start = index;
            bytes = 0;
        }
        ids.insert(id);
        bytes += sample.as_bytes().len();
    }
    chunks.extend((start < samples.len()).then(|| &samples[start..]));
    Ok(chunks)
}

/// These operators mean something only in a `find`, which has no samples to work on here.
fn refuse_operators(parameter: &str, document: &Document, operators: &[&str], cause: &str) -> Result<(), ReadError> {
    for (key, value) in document {
        if operators.contains(&key.as_str()) {
            return Err(ReadError::BadRequest(vec![format!("{parameter}: a packed channel has no {key}: {cause}")]));
        }
        let nested = value.as_array().into_iter().flatten().chain([value]).filter_map(bson::Bson::as_document);
        for document in nested {
            refuse_operators(parameter, document, operators, cause)?;
        }
    }
    Ok(())
}
