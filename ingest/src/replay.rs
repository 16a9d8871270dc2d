//! Publishes dead letters again, each to its partition and naming its old position. The writer claims each letter once,
//! so a replay that is repeated or cut short does no harm.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::TryStreamExt;
use hvdf_common::channel::Channel;
use hvdf_common::kafka::max_record_bytes;
use hvdf_common::mongo::DeadLetter;
use hvdf_common::record::Headers;
use hvdf_common::{ChannelKey, Outage, Position};
use hvdf_runtime::{ApiError, ErrorKind};
use serde::Serialize;

use crate::Ingest;
use crate::memory::MemoryPermit;
use crate::producer::{Content, Kind};
use crate::publish::{Outgoing, Placed, within_kafka_time};
use crate::topics::{FRESH_AGE, Topic};

const PAGE_LETTERS: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;
/// What Kafka adds to a record's value, headers included.
const ENVELOPE_BYTES: usize = 8 << 10;

/// What a replay did.
#[derive(Default, Serialize, utoipa::ToSchema)]
pub(crate) struct Replayed {
    /// Letters that were published again. One that fails again becomes a new letter.
    replayed: u64,
    /// Letters that are too large for a record. They stay.
    skipped: u64,
    /// The last record of each partition.
    #[serde(skip)]
    pub(crate) last_placed: BTreeMap<i32, Placed>,
}

impl Ingest {
    pub(crate) async fn replay_one(&self, channel: &Arc<Channel>, position: Position) -> Result<Replayed, ApiError> {
        let Some(letter) = self.context.mongo().dead_letter(&channel.key, position).await? else {
            let message = format!("id: the channel {} has no dead letter {position}", channel.key);
            return Err(ApiError::new(ErrorKind::NotFound, message));
        };
        let (mut replayed, permit) = (Replayed::default(), Arc::new(self.memory.reserve(letter.payload.bytes.len())?));
        let topic = within_kafka_time(self.topics.open(channel, FRESH_AGE)).await?;
        self.publish_letters(&topic, vec![letter], &permit, &mut replayed).await?;
        Ok(replayed)
    }

    /// Replays the letters whose records were in Kafka when it began, and so none that it causes itself.
    pub(crate) async fn replay_all(&self, channel: &Arc<Channel>) -> Result<Replayed, ApiError> {
        let (mut replayed, permit) = (Replayed::default(), Arc::new(self.memory.reserve(PAGE_BYTES)?));
        let mut page = self.page_of_letters(&channel.key, None).await?;
        if page.is_empty() {
            return Ok(replayed);
        }
        let topic = within_kafka_time(self.topics.open(channel, FRESH_AGE)).await?;
        let ends = self.topics.inspector.ends(topic.partitions()).await?;
        let is_new = |Position { partition, offset, .. }: Position| {
            partition.topic == topic.info.id && ends.get(partition.number as usize).is_none_or(|end| offset >= *end)
        };
        while let Some(last) = page.last().map(|letter| letter.position) {
            page.retain(|letter| !is_new(letter.position));
            self.publish_letters(&topic, page, &permit, &mut replayed).await?;
            let after = if is_new(last) { Position { offset: i64::MAX, ..last } } else { last };
            page = self.page_of_letters(&channel.key, Some(after)).await?;
        }
        Ok(replayed)
    }

    async fn page_of_letters(&self, key: &ChannelKey, after: Option<Position>) -> Result<Vec<DeadLetter>, Outage> {
        let mut letters = self.context.mongo().dead_letters(key, after, PAGE_LETTERS).await?;
        let (mut page, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Some(letter) = letters.try_next().await?
        {
            let beside = letter.key.iter().chain(letter.record.as_ref().map(|record| &record.value));
            bytes += letter.payload.bytes.len() + beside.map(|binary| binary.bytes.len()).sum::<usize>();
            page.push(letter);
        }
        Ok(page)
    }

    async fn publish_letters(
        &self,
        topic: &Arc<Topic>,
        mut letters: Vec<DeadLetter>,
        permit: &Arc<MemoryPermit>,
        replayed: &mut Replayed,
    ) -> Result<(), ApiError> {
        let most_bytes = max_record_bytes(self.context.settings()) - ENVELOPE_BYTES;
        if !topic.channel.input.options.is_empty() {
            letters.iter_mut().for_each(use_direct_record);
        }
        let bytes =
            |letter: &DeadLetter| letter.payload.bytes.len() + letter.key.as_ref().map_or(0, |key| key.bytes.len());
        let too_large = letters.extract_if(.., |letter| letter.truncated || bytes(letter) > most_bytes);
        replayed.skipped += too_large.count() as u64;
        let records = letters.into_iter().map(|letter| record(topic, letter)).collect();
        for record in within_kafka_time(async { Ok(self.publish(records, permit.clone()).await?) }).await? {
            replayed.replayed += 1;
            replayed.last_placed.insert(record.partition, record);
        }
        Ok(())
    }
}

/// A sample may have been refused because its record was read wrongly. The channel's present `input` reads it anew.
fn use_direct_record(letter: &mut DeadLetter) {
    if let Some(record) = letter.record.take() {
        letter.payload = record.value;
        letter.encoding = record.encoding;
    }
}

fn record(topic: &Arc<Topic>, letter: DeadLetter) -> Outgoing {
    let mut headers = Headers::new(letter.encoding);
    (headers.replays, headers.arrival_ms) = (Some(letter.position), Some(letter.arrival_ms));
    headers.key = letter.key.map(|key| key.bytes.into());
    let content = Content { value: letter.payload.bytes.into(), kind: Kind::Record(headers.to_kafka()) };
    let partition = letter.position.partition.number.rem_euclid(topic.info.partitions);
    Outgoing { topic: topic.clone(), partition, content }
}
