//! Brings what reading has noticed to a channel's state. No request or round waits for that, and a failure is made up for
//! by a later sample.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hvdf_formats::Parsed;
use parking_lot::Mutex;

use crate::ChannelKey;
use crate::mongo::{MongoDb, NoteKind};

/// How often a process saves a note of one kind for one channel.
const INTERVAL: Duration = Duration::from_secs(10);

/// A field that held the time of a sample without `ts`.
#[derive(Debug)]
pub struct TimeField {
    name: String,
    /// The unit of its number, unless that is milliseconds.
    precision: Option<&'static str>,
}

impl TimeField {
    #[inline]
    pub fn take_from(parsed: &mut Parsed) -> Option<Self> {
        Some(Self { name: parsed.other_time_field.take()?, precision: parsed.other_time_precision })
    }
}

pub struct Noticed {
    mongo: MongoDb,
    saved: Mutex<HashMap<(ChannelKey, NoteKind), Instant>>,
}

impl Noticed {
    pub(crate) fn new(mongo: MongoDb) -> Self {
        Self { mongo, saved: Mutex::default() }
    }

    /// For a channel that takes no time from such a field.
    pub fn unused_time_field(&self, key: &ChannelKey, TimeField { name, precision }: &TimeField) {
        self.save(key, NoteKind::UnusedTimeField, || {
            let precision = precision.map(|unit| format!(r#", "precision": "{unit}""#)).unwrap_or_default();
            format!(
                "samples without ts are stored at their time of arrival, although their field {name:?} holds a time; to \
                 use it, configure \"input\": {{\"ts_field\": {name:?}{precision}}}"
            )
        });
    }

    /// Their producer gets no answer that could carry these.
    pub fn in_direct_record(&self, key: &ChannelKey, notes: &[String]) {
        self.save(key, NoteKind::DirectRecord, || format!("in a record from Kafka: {}", notes.join("; ")));
    }

    fn save(&self, key: &ChannelKey, kind: NoteKind, text: impl FnOnce() -> String) {
        let mut saved = self.saved.lock();
        if saved.get(&(key.clone(), kind)).is_some_and(|at| at.elapsed() < INTERVAL) {
            return;
        }
        saved.retain(|_, at| at.elapsed() < INTERVAL);
        saved.insert((key.clone(), kind), Instant::now());
        let (mongo, key, text) = (self.mongo.clone(), key.clone(), text());
        tokio::spawn(async move {
            if let Err(outage) = mongo.save_note(&key, kind, text).await {
                tracing::debug!(channel = ?key.to_string(), "cannot save a note for the channel's state: {outage}");
            }
        });
    }
}
