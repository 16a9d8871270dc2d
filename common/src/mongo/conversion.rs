//! What the catalog keeps of a conversion.
//!
//! Each millisecond of a channel is at home in exactly one generation of collections. A conversion moves the *boundary*
//! between the two from the newest time to the oldest, a window at a time. A window is *closed* to writes while it is
//! copied, and is never opened again in the former generation.

use std::time::Duration;

use bson::oid::ObjectId;
use bson::{DateTime, Document, doc};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::catalog::{COLLECTION, CatalogEntry};
use super::client::MongoDb;
use super::time_limit::in_time;
use crate::channel::Channel;
use crate::plugin::read::Window;
use crate::{Generation, Outage, SliceId};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Conversion {
    pub id: ObjectId,
    pub started: DateTime,
    /// The former slicing, as JSON text.
    time_slicing: String,
    /// The former storage, unless its layout stays. Then the configuration's options hold for both generations.
    storage: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CopyProgress {
    /// The times from this one on are in the new generation.
    pub boundary: i64,
    /// The times from this one up to the boundary are being copied.
    pub closed_from: Option<i64>,
    /// Samples, or rollups.
    pub copied: i64,
    /// An estimate of how many there were to copy. `None` until the first step.
    pub total: Option<i64>,
}

/// Where the samples of one time are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Home {
    In(Generation),
    /// Nowhere for the moment. Reads still go to the former generation.
    Closed,
}

impl Conversion {
    /// How long a slice stays after the boundary has passed it, for the reads that began before.
    pub const GRACE: Duration = Duration::from_secs(10);

    pub fn new(former: &Channel, new: &Channel) -> Self {
        let changes_storage = former.storage.layout() != new.storage.layout();
        Self {
            id: ObjectId::new(),
            started: DateTime::now(),
            time_slicing: former.config["time_slicing"].to_string(),
            storage: changes_storage.then(|| former.config["storage"].to_string()),
        }
    }

    /// As much of a configuration as it takes to read and write the former generation.
    pub(crate) fn former_config(&self, current: &Value) -> Value {
        let read = |text: &str| serde_json::from_str(text).unwrap_or_else(|_| Value::from(text));
        let storage = self.storage.as_deref().map_or_else(|| current["storage"].clone(), read);
        json!({ "time_slicing": read(&self.time_slicing), "storage": storage })
    }
}

impl CopyProgress {
    const AT_START: Self = Self { boundary: Window::ALL.last + 1, closed_from: None, copied: 0, total: None };

    pub fn closed(&self) -> Option<Window> {
        self.closed_from.map(|first| Window { first, last: self.boundary - 1 })
    }

    /// The times that are still in the former generation.
    pub fn left(&self) -> Window {
        Window::ALL.within(i64::MIN, self.boundary - 1)
    }
}

impl CatalogEntry {
    /// `None` unless the channel is being converted.
    pub fn copy_progress(&self) -> Option<CopyProgress> {
        self.conversion.as_ref().map(|_| self.copy_progress.unwrap_or(CopyProgress::AT_START))
    }

    /// The first time that is in the configuration's generation.
    pub fn boundary(&self) -> i64 {
        self.copy_progress().map_or(Window::ALL.first, |progress| progress.boundary)
    }

    /// `time_ms` is that of a document.
    #[inline]
    pub fn home_of(&self, time_ms: i64) -> Home {
        match self.copy_progress().filter(|progress| time_ms < progress.boundary) {
            None => Home::In(self.generation),
            Some(progress) if progress.closed_from.is_some_and(|first| first <= time_ms) => Home::Closed,
            Some(_) => Home::In(self.generation - 1),
        }
    }

    /// Whether a conversion has taken over all the times of a slice, which may then be dropped.
    pub fn has_retired(&self, layout: &Channel, slice: SliceId) -> bool {
        let first = layout.span(slice).map_or(Window::ALL.first, |span| span.first);
        layout.generation + 1 < self.generation || (layout.generation < self.generation && first >= self.boundary())
    }
}

impl MongoDb {
    /// Replaces the progress that `entry` has, unless somebody else has since.
    pub async fn save_copy_progress(&self, entry: &mut CatalogEntry, progress: CopyProgress) -> Result<(), Outage> {
        let mut set = doc! { "copy_progress": bson::serialize_to_bson(&progress)? };
        // From now on, a PUT cannot take the conversion back.
        if entry.copy_progress.is_none() {
            set.insert("revision", ObjectId::new());
        }
        self.update_conversion(entry, set).await?;
        entry.copy_progress = Some(progress);
        Ok(())
    }

    pub async fn end_conversion(&self, entry: &CatalogEntry) -> Result<(), Outage> {
        self.update_conversion(entry, doc! { "conversion": null, "copy_progress": null, "revision": ObjectId::new() })
            .await
    }

    async fn update_conversion(&self, entry: &CatalogEntry, set: Document) -> Result<(), Outage> {
        let filter = doc! {
            "_id": entry.key.to_string(),
            "deleting": false,
            "conversion.id": entry.conversion.as_ref().map(|conversion| conversion.id),
            "copy_progress": bson::serialize_to_bson(&entry.copy_progress)?,
        };
        let catalog = self.collection::<Document>(self.metadata_database(), COLLECTION);
        match in_time(catalog.update_one(filter, doc! { "$set": set })).await?.matched_count {
            0 => Err(Outage::stale("another writer has gone on with the conversion")),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ChannelKey;

    #[test]
    fn each_time_has_one_home() {
        let mut entry = CatalogEntry::blank(ChannelKey::parse("f/c").unwrap());
        entry.generation = 3;
        let homes =
            |entry: &CatalogEntry| [Window::ALL.first, 4, 5, 9, 10, Window::ALL.last].map(|ms| entry.home_of(ms));
        assert_eq!(homes(&entry), [Home::In(3); 6]);
        let (id, started) = (ObjectId::new(), DateTime::now());
        entry.conversion = Some(Conversion { id, started, time_slicing: String::new(), storage: None });
        assert_eq!(homes(&entry), [Home::In(2); 6]);
        entry.copy_progress = Some(CopyProgress { boundary: 10, closed_from: Some(5), ..CopyProgress::AT_START });
        assert_eq!(homes(&entry), [Home::In(2), Home::In(2), Home::Closed, Home::Closed, Home::In(3), Home::In(3)]);
    }
}
