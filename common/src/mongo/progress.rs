//! Each partition's next offset. It is kept under the topic's id, never under the pool, and it is the authority: all
//! before it is journaled.

use std::collections::HashMap;

use bson::{Document, RawDocumentBuf, doc};

use super::MongoDb;
use super::errors::write_errors;
use crate::{ChannelKey, Outage, PartitionId};

pub(super) const COLLECTION: &str = "progress";

#[derive(serde::Deserialize)]
struct Progress {
    #[serde(rename = "_id")]
    id: String,
    next: i64,
}

fn id(key: &ChannelKey, partition: PartitionId) -> String {
    format!("{}{partition}", key.id_prefix())
}

impl MongoDb {
    /// `None` where nothing of the partition is stored.
    pub async fn progress(&self, key: &ChannelKey, partition: PartitionId) -> Result<Option<i64>, Outage> {
        let found = self.metadata::<Progress>(COLLECTION).find_one(doc! { "_id": id(key, partition) }).await?;
        Ok(found.map(|progress| progress.next))
    }

    /// The progress of several partitions, in the order given.
    pub async fn progress_of(&self, partitions: &[(ChannelKey, PartitionId)]) -> Result<Vec<Option<i64>>, Outage> {
        let ids: Vec<_> = partitions.iter().map(|(key, partition)| id(key, *partition)).collect();
        let found: Vec<Progress> = self.find_all(COLLECTION, doc! { "_id": { "$in": &ids } }).await?;
        let found: HashMap<_, _> = found.into_iter().map(|progress| (progress.id, progress.next)).collect();
        Ok(ids.iter().map(|id| found.get(id).copied()).collect())
    }

    /// Moves progress, if it is still at `from`: a writer that has been overtaken, or whose database was restored,
    /// gets a stale outage.
    pub async fn move_progress(
        &self,
        key: &ChannelKey,
        partition: PartitionId,
        from: Option<i64>,
        to: i64,
    ) -> Result<(), Outage> {
        self.move_progress_of(key, &[(partition, from, to)]).await
    }

    /// As [`move_progress`](Self::move_progress), for several partitions with their `from` and `to`. After a failure,
    /// some of them may have moved.
    pub async fn move_progress_of(
        &self,
        key: &ChannelKey,
        moves: &[(PartitionId, Option<i64>, i64)],
    ) -> Result<(), Outage> {
        let (mut documents, mut updates) = (Vec::new(), Vec::new());
        for &(partition, from, to) in moves {
            let id = id(key, partition);
            match from {
                None => documents.push(doc! { "_id": id, "next": to }),
                Some(from) => updates.push(doc! { "q": { "_id": id, "next": from }, "u": { "$set": { "next": to } } }),
            }
        }
        self.write_progress(("insert", "documents"), documents).await?;
        self.write_progress(("update", "updates"), updates).await
    }

    /// Fails unless each statement takes effect.
    async fn write_progress(&self, (verb, list): (&str, &str), statements: Vec<Document>) -> Result<(), Outage> {
        let count = statements.len();
        if count == 0 {
            return Ok(());
        }
        let command = doc! { verb: COLLECTION, list: statements };
        let reply = self.write(&self.metadata, RawDocumentBuf::try_from(&command)?).await?;
        match write_errors(&reply)?.first() {
            Some(error) if !error.is_duplicate_key() => Err(Outage::new(format!("cannot record progress: {error}"))),
            None if reply.get_i32("n")? as usize == count => Ok(()),
            _ => Err(Outage::stale("the partition's progress was moved by somebody else")),
        }
    }
}
