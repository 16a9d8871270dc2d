//! What the services have noticed in a channel's samples, for its state. Nothing of the promise rests on it.

use std::collections::BTreeMap;

use bson::{DateTime, Document, doc};
use mongodb::options::{ReadConcern, WriteConcern};
use serde::{Deserialize, Serialize};

use super::client::MongoDb;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage, Position};

pub(super) const COLLECTION: &str = "notes";

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// A field held the time of a sample that was stored at its time of arrival.
    pub unused_time_field: Option<Note>,
    /// What the reader had to say of a direct record.
    pub direct_record: Option<Note>,
    /// By partition.
    without_fields: BTreeMap<String, Count>,
}

/// Which of a channel's notes is meant. Each holds only its latest text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum NoteKind {
    UnusedTimeField,
    DirectRecord,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Note {
    pub text: String,
    pub at: DateTime,
}

#[derive(Debug, Serialize, Deserialize)]
struct Count {
    samples: i64,
    /// The last sample that is counted.
    last: Position,
}

impl Notes {
    /// How many samples had none of the fields of the channel's rollups.
    pub fn samples_without_fields(&self) -> i64 {
        self.without_fields.values().map(|count| count.samples).sum()
    }
}

impl MongoDb {
    pub async fn notes(&self, key: &ChannelKey) -> Result<Notes, Outage> {
        // Notes are written without waiting for a majority, so a fenced read could miss the last.
        let notes = self.metadata(COLLECTION);
        let find = notes.find_one(doc! { "_id": key.id_prefix() }).read_concern(ReadConcern::local());
        Ok(in_time(find).await?.unwrap_or_default())
    }

    pub(crate) async fn save_note(&self, key: &ChannelKey, kind: NoteKind, text: String) -> Result<(), Outage> {
        let name = match kind {
            NoteKind::UnusedTimeField => "unused_time_field",
            NoteKind::DirectRecord => "direct_record",
        };
        self.set_in_notes(key, doc! { name: bson::serialize_to_document(&Note { text, at: DateTime::now() })? }).await
    }

    /// Counts those of these samples that lie past the ones counted before. They must be sorted and distinct.
    pub async fn count_without_fields(&self, key: &ChannelKey, positions: &[Position]) -> Result<(), Outage> {
        let notes = self.notes(key).await?;
        let mut counts = Document::new();
        for positions in positions.chunk_by(|one, other| one.partition == other.partition) {
            let partition = positions[0].partition.to_string();
            let before = notes.without_fields.get(&partition);
            let new =
                &positions[positions.partition_point(|position| before.is_some_and(|count| *position <= count.last))..];
            if let Some(last) = new.last() {
                let count = Count { samples: before.map_or(0, |count| count.samples) + new.len() as i64, last: *last };
                counts.insert(format!("without_fields.{partition}"), bson::serialize_to_document(&count)?);
            }
        }
        if counts.is_empty() { Ok(()) } else { self.set_in_notes(key, counts).await }
    }

    async fn set_in_notes(&self, key: &ChannelKey, fields: Document) -> Result<(), Outage> {
        let notes = self.metadata::<Document>(COLLECTION);
        let update = notes.update_one(doc! { "_id": key.id_prefix() }, doc! { "$set": fields }).upsert(true);
        in_time(update.write_concern(WriteConcern::nodes(1))).await?;
        Ok(())
    }
}
