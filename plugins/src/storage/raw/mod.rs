//! `raw`: one document a sample. A replayed sample gets a duplicate key error, and the stored document then shows
//! whether it is that sample or another with the same id.

mod corrections;
mod generated;
mod keyed;
pub(super) mod read;

use std::sync::Arc;

use async_trait::async_trait;
use bson::oid::ObjectId;
use bson::{Bson, Document, RawBson, RawDocument, doc};
use hvdf_common::mongo::{Slice, WriteError};
use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{IdFactory, IdShape, Refusals, Registry, Setup, Storage};
use hvdf_common::record::Delete;
use hvdf_common::{Outage, Position, Refusal, Sample};
use serde_json::Value;

use self::corrections::Corrections;
use super::{Compression, Found, check_deleted, chunk_length, compression_options, id_factory, refuse};
use crate::ids::source_time_document;

const DEFAULT_CLUSTERED: bool = true;
/// Ids to try for one sample. Each clash is as likely as two equal draws of 48 bits.
const MAX_CLASHES: u32 = 8;

pub(super) fn register(registry: &mut Registry) {
    registry.register(&["raw", "com.mongodb.hvdf.interceptors.RawStorageInterceptor"], build);
}

#[derive(serde::Deserialize)]
struct Config {
    /// `time_only` by default.
    id_factory: Option<Value>,
    /// Whether new slices are clustered on `_id`. Only for `time_only` ids.
    clustered: Option<bool>,
    /// The block compressor of new slices.
    compression: Option<Compression>,
    /// Only for `source_time_document` ids.
    on_duplicate: Option<OnDuplicate>,
}

/// What becomes of a sample that has the id of a stored one.
#[derive(Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum OnDuplicate {
    Refuse,
    Replace,
    Merge,
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Storage>, String> {
    let ids = id_factory(setup, config.id_factory, "time_only")?;
    let generated = ids.shape() == IdShape::TimeOnly;
    if config.clustered == Some(true) && !generated {
        setup.at("clustered").refuse("needs time_only ids");
    }
    if config.on_duplicate.is_some() && ids.shape() != IdShape::SourceTime {
        setup.at("on_duplicate").refuse("needs source_time_document ids");
    }
    let on_duplicate = config.on_duplicate.unwrap_or(OnDuplicate::Refuse);
    let mut options = compression_options(config.compression);
    if generated && config.clustered.unwrap_or(DEFAULT_CLUSTERED) {
        options.insert("clusteredIndex", doc! { "key": { "_id": 1 }, "unique": true });
    }
    Ok(Arc::new(Raw { ids, generated, on_duplicate, options }))
}

struct Raw {
    ids: Arc<dyn IdFactory>,
    /// Samples are stored under the ids that they travel with.
    generated: bool,
    on_duplicate: OnDuplicate,
    options: Document,
}

/// What a stored document means for a sample that has its id.
enum DuplicateOutcome {
    Stored,
    /// The id is another sample's by chance, and the next one is to be tried.
    TryNextId,
    /// The sample replaces the stored one, or is merged with it.
    Corrects,
    Refused(String),
}

/// A sample whose insert was not simply accepted.
#[derive(Clone, Copy)]
struct Attempt<'a> {
    sample: &'a Sample,
    /// How many of its ids turned out to be other samples'.
    clashes: u32,
    /// An earlier insert met a duplicate, and no document had its id.
    missed: bool,
}

impl<'a> Attempt<'a> {
    fn first(sample: &'a Sample) -> Self {
        Self { sample, clashes: 0, missed: false }
    }
}

#[async_trait]
impl Storage for Raw {
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        let mut failed = if self.generated {
            let documents: Vec<&[u8]> = samples.iter().map(|sample| &sample.bytes()[..]).collect();
            let errors = slice.insert(&documents).await?.errors.into_iter();
            errors.filter_map(|error| Some((Attempt::first(samples.get(error.index)?), error))).collect()
        } else {
            self.insert(slice, &samples.iter().map(Attempt::first).collect::<Vec<_>>()).await?
        };
        let mut refused = Vec::new();
        while !failed.is_empty() {
            let again = self.sort_failures(slice, failed, refusals, &mut refused).await?;
            failed = self.insert(slice, &again).await?;
        }
        refuse(refusals, refused).await
    }

    fn mixes_partitions(&self) -> bool {
        self.generated
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, position: Position) -> Result<(), Outage> {
        let mut filter = doc! { "_id": { "$eq": &delete.id } };
        if !self.generated {
            filter.extend(keyed::deletable_at(position));
        }
        check_deleted(&slice.delete_one(filter).await?)
    }

    async fn delete_many(&self, slice: &Slice, ids: &[Bson], _: ObjectId, cut: &[Position]) -> Result<(), Outage> {
        let condition = if self.generated { Document::new() } else { keyed::not_after(cut) };
        check_deleted(&slice.delete_by_ids(ids, &condition).await?)
    }

    fn keeps_plain_samples(&self) -> bool {
        self.generated
    }

    fn takes_corrections(&self) -> bool {
        self.on_duplicate != OnDuplicate::Refuse
    }

    async fn holds(&self, slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
        for clashes in 0..=MAX_CLASHES {
            let id = self.id(Attempt { clashes, ..Attempt::first(sample) });
            match slice.find_by_ids(&[id]).await?.first().map(|stored| self.compare_with_stored(sample, stored)) {
                Some(DuplicateOutcome::TryNextId) => {}
                outcome => return Ok(matches!(outcome, Some(DuplicateOutcome::Stored))),
            }
        }
        Ok(false)
    }

    fn reader(&self) -> Option<Arc<dyn StorageReader>> {
        Some(read::reader(self.ids.shape()))
    }

    fn id_factory(&self) -> &dyn IdFactory {
        &*self.ids
    }

    fn layout(&self) -> String {
        format!("raw samples with {} ids", self.ids.layout())
    }

    fn collection_options(&self) -> Document {
        self.options.clone()
    }

    fn initial_indexes(&self) -> Vec<Document> {
        match self.ids.shape() {
            IdShape::TimeOnly => Vec::new(),
            IdShape::SourceTime => vec![source_time_document::time_index()],
            _ => vec![doc! { "key": { "ts": 1, "_id": 1 }, "name": "ts_1__id_1" }],
        }
    }
}

impl Raw {
    fn id(&self, attempt: Attempt<'_>) -> RawBson {
        match attempt.clashes {
            0 => self.ids.id(attempt.sample),
            clashes => generated::id_after(attempt.sample, clashes),
        }
    }

    fn compare_with_stored(&self, sample: &Sample, stored: &RawDocument) -> DuplicateOutcome {
        if self.generated {
            generated::compare_with_stored(sample, stored)
        } else if self.takes_corrections() {
            corrections::compare_with_stored(sample, stored)
        } else {
            keyed::compare_with_stored(sample, stored)
        }
    }

    /// Answers the attempts that MongoDB refused.
    async fn insert<'a>(
        &self,
        slice: &Slice,
        attempts: &[Attempt<'a>],
    ) -> Result<Vec<(Attempt<'a>, WriteError)>, Outage> {
        let documents: Vec<_> = attempts
            .iter()
            .map(|attempt| {
                let mut document = attempt.sample.with_id(self.id(*attempt).as_raw_bson_ref());
                if !self.generated {
                    keyed::append_positions(&mut document, &[attempt.sample.position()]);
                }
                document
            })
            .collect();
        let documents: Vec<_> = documents.iter().map(|document| document.as_bytes()).collect();
        let errors = slice.insert(&documents).await?.errors.into_iter();
        Ok(errors.filter_map(|error| Some((*attempts.get(error.index)?, error))).collect())
    }

    /// Sorts failed inserts into replays, corrections, refusals, and the attempts to make next, which it answers.
    async fn sort_failures<'a>(
        &self,
        slice: &Slice,
        failed: Vec<(Attempt<'a>, WriteError)>,
        refusals: &dyn Refusals,
        refused: &mut Vec<Refusal>,
    ) -> Result<Vec<Attempt<'a>>, Outage> {
        let (mut duplicates, others): (Vec<_>, Vec<_>) =
            failed.into_iter().partition(|(_, error)| error.is_duplicate_key());
        refused.extend(others.iter().map(|(attempt, error)| attempt.sample.refusal(error.to_string())));
        // A clustered slice is read by the range that a chunk's ids span.
        duplicates.sort_by_key(|(attempt, _)| attempt.sample.ts());
        let mut again = Vec::new();
        let mut rest = &duplicates[..];
        while !rest.is_empty() {
            let length = chunk_length(rest.iter().map(|(attempt, _)| attempt.sample.bytes().len()));
            let ids: Vec<_> = rest[..length].iter().map(|(attempt, _)| self.id(*attempt)).collect();
            let (found, length) = Found::read_leading(slice, length, |count| ids[..count].to_vec()).await?;
            let (chunk, later) = rest.split_at(length);
            rest = later;
            let mut corrections = Corrections::new(self.on_duplicate);
            for ((attempt, error), id) in chunk.iter().zip(&ids) {
                match found.get(id).map(|stored| (self.compare_with_stored(attempt.sample, stored), stored)) {
                    Some((DuplicateOutcome::Stored, _)) => {}
                    Some((DuplicateOutcome::Corrects, stored)) => corrections.add(attempt.sample, id, stored),
                    Some((DuplicateOutcome::TryNextId, _)) if attempt.clashes < MAX_CLASHES => {
                        again.push(Attempt { clashes: attempt.clashes + 1, ..*attempt });
                    }
                    Some((DuplicateOutcome::Refused(reason), _)) => refused.push(attempt.sample.refusal(reason)),
                    // A delete may have come between the insert and the read. A unique index refuses it twice.
                    None if !attempt.missed => again.push(Attempt { missed: true, ..*attempt }),
                    None | Some((DuplicateOutcome::TryNextId, _)) => {
                        refused.push(attempt.sample.refusal(error.to_string()));
                    }
                }
            }
            corrections.write(slice, refusals, refused).await?;
        }
        again.sort_by_key(|attempt| attempt.sample.position());
        Ok(again)
    }
}
