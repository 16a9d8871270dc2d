//! `raw`: one document a sample. A replay meets its own duplicate key, and the stored document then tells a replay
//! from a clash.

mod generated;
mod keyed;
pub(super) mod read;

use std::sync::Arc;

use async_trait::async_trait;
use bson::{Document, RawBson, RawDocument, doc};
use hvdf_common::mongo::{Slice, WriteError};
use hvdf_common::plugin::read::StorageReader;
use hvdf_common::plugin::{IdFactory, IdShape, Refusals, Registry, Setup, Storage};
use hvdf_common::record::Delete;
use hvdf_common::{Outage, Position, Refusal, Sample};
use serde_json::Value;

use super::{Compression, Found, compression_options, id_factory, refuse};
use crate::ids::source_time_document;

const DEFAULT_CLUSTERED: bool = true;
/// Duplicates are read back in chunks of at most this many samples, and about this many bytes.
const CHUNK_SAMPLES: usize = 1000;
const CHUNK_BYTES: usize = 4 << 20;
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
}

fn build(config: Config, setup: &Setup<'_>) -> Result<Arc<dyn Storage>, String> {
    let ids = id_factory(setup, config.id_factory, "time_only")?;
    let generated = ids.shape() == IdShape::TimeOnly;
    if config.clustered == Some(true) && !generated {
        setup.at("clustered").refuse("needs time_only ids");
    }
    let mut options = compression_options(config.compression);
    if generated && config.clustered.unwrap_or(DEFAULT_CLUSTERED) {
        options.insert("clusteredIndex", doc! { "key": { "_id": 1 }, "unique": true });
    }
    Ok(Arc::new(Raw { ids, generated, options }))
}

struct Raw {
    ids: Arc<dyn IdFactory>,
    /// Samples are stored under the ids that they travel with.
    generated: bool,
    options: Document,
}

/// What a stored document means for a sample that has its id.
enum Meeting {
    Stored,
    /// The id is another sample's by chance, and the next one is to be tried.
    TryNextId,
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
            let again = self.sort_failures(slice, failed, &mut refused).await?;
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
        // MongoDB refuses only an id that no document can have, so there is nothing to delete.
        slice.delete_one(filter).await.map(drop)
    }

    async fn holds(&self, slice: &Slice, sample: &Sample) -> Result<bool, Outage> {
        for clashes in 0..=MAX_CLASHES {
            let id = self.id(Attempt { clashes, ..Attempt::first(sample) });
            match slice.find_by_ids(&[id]).await?.first().map(|stored| self.meet(sample, stored)) {
                Some(Meeting::TryNextId) => {}
                meeting => return Ok(matches!(meeting, Some(Meeting::Stored))),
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

    fn meet(&self, sample: &Sample, stored: &RawDocument) -> Meeting {
        if self.generated { generated::meet(sample, stored) } else { keyed::meet(sample, stored) }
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
                    keyed::append_position(&mut document, attempt.sample.position());
                }
                document
            })
            .collect();
        let documents: Vec<_> = documents.iter().map(|document| document.as_bytes()).collect();
        let errors = slice.insert(&documents).await?.errors.into_iter();
        Ok(errors.filter_map(|error| Some((*attempts.get(error.index)?, error))).collect())
    }

    /// Sorts failed inserts into replays, refusals, and the attempts to make next, which it answers.
    async fn sort_failures<'a>(
        &self,
        slice: &Slice,
        failed: Vec<(Attempt<'a>, WriteError)>,
        refused: &mut Vec<Refusal>,
    ) -> Result<Vec<Attempt<'a>>, Outage> {
        let (mut duplicates, others): (Vec<_>, Vec<_>) =
            failed.into_iter().partition(|(_, error)| error.is_duplicate_key());
        refused.extend(others.iter().map(|(attempt, error)| attempt.sample.refusal(error.to_string())));
        // A clustered slice is read by the range that a chunk's ids span.
        duplicates.sort_by_key(|(attempt, _)| attempt.sample.ts());
        let (mut again, mut rest) = (Vec::new(), &duplicates[..]);
        while !rest.is_empty() {
            let chunk;
            (chunk, rest) = rest.split_at(chunk_length(rest.iter().map(|(attempt, _)| attempt.sample)));
            let ids: Vec<_> = chunk.iter().map(|(attempt, _)| self.id(*attempt)).collect();
            let found = Found::read(slice, &ids).await?;
            for ((attempt, error), id) in chunk.iter().zip(&ids) {
                match found.get(id).map(|stored| self.meet(attempt.sample, stored)) {
                    Some(Meeting::Stored) => {}
                    Some(Meeting::TryNextId) if attempt.clashes < MAX_CLASHES => {
                        again.push(Attempt { clashes: attempt.clashes + 1, ..*attempt });
                    }
                    Some(Meeting::Refused(reason)) => refused.push(attempt.sample.refusal(reason)),
                    // A delete may have come between the insert and the read. A unique index refuses it twice.
                    None if !attempt.missed => again.push(Attempt { missed: true, ..*attempt }),
                    None | Some(Meeting::TryNextId) => refused.push(attempt.sample.refusal(error.to_string())),
                }
            }
        }
        again.sort_by_key(|attempt| attempt.sample.position());
        Ok(again)
    }
}

fn chunk_length<'a>(samples: impl Iterator<Item = &'a Sample>) -> usize {
    let mut bytes = 0;
    let fitting = samples.take(CHUNK_SAMPLES).take_while(|sample| {
        bytes += sample.bytes().len();
        bytes <= CHUNK_BYTES
    });
    fitting.count().max(1)
}
