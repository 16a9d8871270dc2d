//! What this process knows of one topic, shared without a lock by the requests that publish to it.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use hvdf_common::channel::Channel;
use hvdf_common::kafka::{TopicInfo, TopicPartition};
use hvdf_common::{PartitionId, TopicName};
use hvdf_runtime::{ApiError, ErrorKind};

use crate::producer::Partition;

/// A topic that exists, under one configuration of its channel.
pub(crate) struct Topic {
    pub(crate) name: TopicName,
    pub(crate) info: TopicInfo,
    pub(crate) channel: Arc<Channel>,
    /// When Kafka last confirmed `info`.
    pub(super) checked: AtomicTime,
    pub(super) used: AtomicTime,
    pub(super) backlog_records: AtomicU64,
    /// Kafka has refused a record as invalid, so the topic's settings must be read again before the next.
    refuses_records: AtomicBool,
    partitions: Box<[Arc<Partition>]>,
    last_offsets: Box<[AtomicI64]>,
}

impl Topic {
    pub(super) fn new(name: TopicName, info: TopicInfo, channel: Arc<Channel>, checked_micros: i64) -> Self {
        Self {
            checked: AtomicTime(checked_micros.into()),
            used: AtomicTime(checked_micros.into()),
            backlog_records: AtomicU64::new(0),
            refuses_records: AtomicBool::new(false),
            partitions: (0..info.partitions).map(|number| Partition::new(&name, number)).collect(),
            last_offsets: (0..info.partitions).map(|_| AtomicI64::new(-1)).collect(),
            name,
            info,
            channel,
        }
    }

    pub(crate) fn partition_id(&self, number: i32) -> PartitionId {
        PartitionId { topic: self.info.id, number }
    }

    pub(crate) fn partitions(&self) -> Vec<TopicPartition> {
        self.info.partitions_of(&self.name)
    }

    pub(crate) fn partition(&self, number: i32) -> &Arc<Partition> {
        &self.partitions[number as usize]
    }

    pub(crate) fn last_offset(&self, partition: i32) -> i64 {
        self.last_offsets[partition as usize].load(Ordering::Relaxed)
    }

    /// Takes note of a published record. An offset that has not risen is the first sign of a topic that was made again.
    pub(crate) fn note_offset(&self, partition: i32, offset_before: i64, offset: i64) {
        // Requests that share a record each bring its offset.
        if self.last_offsets[partition as usize].fetch_max(offset, Ordering::Relaxed) != offset {
            self.backlog_records.fetch_add(1, Ordering::Relaxed);
        }
        if offset <= offset_before {
            self.checked.set(AtomicTime::LONG_AGO);
        }
    }

    pub(crate) fn note_invalid_record(&self) {
        self.refuses_records.store(true, Ordering::Relaxed);
    }

    pub(super) fn refuses_records(&self) -> bool {
        self.refuses_records.load(Ordering::Relaxed)
    }

    pub(crate) fn check_backlog(&self) -> Result<(), ApiError> {
        let records = self.backlog_records.load(Ordering::Relaxed);
        let Some(most) = self.channel.max_backlog.filter(|most| records > *most) else { return Ok(()) };
        let (key, pool) = (&self.channel.key, &self.channel.pool);
        let message = format!("channel {key}: {records} records wait for the pool {pool}, and max_backlog is {most}");
        Err(ApiError::new(ErrorKind::Overloaded, message))
    }
}

/// A time on the monotonic clock, in microseconds, that threads share without a lock.
pub(super) struct AtomicTime(AtomicI64);

impl AtomicTime {
    const LONG_AGO: i64 = i64::MIN / 2;

    pub(super) fn now_micros() -> i64 {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        ORIGIN.elapsed().as_micros() as i64
    }

    pub(super) fn get(&self) -> i64 {
        self.0.load(Ordering::Relaxed)
    }

    pub(super) fn set(&self, micros: i64) {
        self.0.store(micros, Ordering::Relaxed);
    }

    pub(super) fn age(&self) -> Duration {
        Duration::from_micros((Self::now_micros() - self.get()).max(0) as u64)
    }
}
