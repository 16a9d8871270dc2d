//! Each partition's next offset. It is kept under the topic's id, never under the pool, and it is the authority: all
//! before it is journaled.

use std::collections::HashMap;

use bson::{Document, RawDocumentBuf, doc};

use super::client::MongoDb;
use super::errors::write_errors;
use super::time_limit::in_time;
use crate::{ChannelKey, Outage, PartitionId};

pub(super) const COLLECTION: &str = "progress";

#[derive(serde::Deserialize)]
struct Progress {
    #[serde(rename = "_id")]
    id: String,
    next: i64,
    /// The highest `next` that a reset has gone back from.
    #[serde(default)]
    reached: i64,
}

/// One partition's step from the offset that was read to the next.
#[derive(Debug, Clone, Copy)]
pub struct ProgressMove {
    pub partition: PartitionId,
    /// `None` where nothing of the partition was stored.
    pub from: Option<i64>,
    pub to: i64,
}

fn id(key: &ChannelKey, partition: PartitionId) -> String {
    format!("{}{partition}", key.id_prefix())
}

impl MongoDb {
    /// `None` where nothing of the partition is stored.
    pub async fn progress(&self, key: &ChannelKey, partition: PartitionId) -> Result<Option<i64>, Outage> {
        let found = in_time(self.metadata::<Progress>(COLLECTION).find_one(doc! { "_id": id(key, partition) })).await?;
        Ok(found.map(|progress| progress.next))
    }

    /// The progress of several partitions, in the order given.
    pub async fn progress_of(&self, partitions: &[(ChannelKey, PartitionId)]) -> Result<Vec<Option<i64>>, Outage> {
        self.offsets_of(partitions, |progress| progress.next).await
    }

    /// The same, but as far as each has ever been, also if it was reset since.
    pub async fn furthest_progress_of(&self, partitions: &[(ChannelKey, PartitionId)]) -> Result<Vec<i64>, Outage> {
        let found = self.offsets_of(partitions, |progress| progress.next.max(progress.reached)).await?;
        Ok(found.into_iter().map(Option::unwrap_or_default).collect())
    }

    async fn offsets_of(
        &self,
        partitions: &[(ChannelKey, PartitionId)],
        offset: fn(&Progress) -> i64,
    ) -> Result<Vec<Option<i64>>, Outage> {
        let ids: Vec<_> = partitions.iter().map(|(key, partition)| id(key, *partition)).collect();
        let found: Vec<Progress> = self.find_by_ids(COLLECTION, &ids).await?;
        let found: HashMap<_, _> = found.iter().map(|progress| (&progress.id, offset(progress))).collect();
        Ok(ids.iter().map(|id| found.get(id).copied()).collect())
    }

    /// Moves the progress of some of a channel's partitions, each only if it is still at its `from`. A writer that has
    /// been overtaken, or whose database was restored, gets a stale outage. After a failure, some may have moved.
    pub async fn move_progress(&self, key: &ChannelKey, moves: &[ProgressMove]) -> Result<(), Outage> {
        let mut inserts = Vec::new();
        let mut updates = Vec::new();
        for &ProgressMove { partition, from, to } in moves {
            let id = id(key, partition);
            match from {
                None => inserts.push(doc! { "_id": id, "next": to }),
                Some(from) => {
                    let mut change = doc! { "$set": { "next": to } };
                    if to < from {
                        change.insert("$max", doc! { "reached": from });
                    }
                    updates.push(doc! { "q": { "_id": id, "next": from }, "u": change });
                }
            }
        }
        if !inserts.is_empty() {
            self.write_progress(inserts.len(), doc! { "insert": COLLECTION, "documents": inserts }).await?;
        }
        if !updates.is_empty() {
            self.write_progress(updates.len(), doc! { "update": COLLECTION, "updates": updates }).await?;
        }
        Ok(())
    }

    /// Fails unless each of the command's `count` statements takes effect.
    async fn write_progress(&self, count: usize, command: Document) -> Result<(), Outage> {
        let reply = self.write(self.metadata_database(), RawDocumentBuf::try_from(&command)?).await?;
        match write_errors(&reply)?.first() {
            Some(error) if !error.is_duplicate_key() => Err(Outage::new(format!("cannot record progress: {error}"))),
            None if reply.get_i32("n")? as usize == count => Ok(()),
            _ => Err(Outage::stale("the partition's progress was moved by somebody else")),
        }
    }
}
