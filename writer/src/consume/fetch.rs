//! The thread that moves records from librdkafka into inboxes, while earlier batches are being stored.
//!
//! librdkafka has one queue for all partitions, which is what bounds its memory. So waiting for one full inbox holds up
//! the others, and the thread waits only as long as data has lately been flowing. Then it parks the partition: it stops
//! fetching it, and starts again where it left off once the inbox has drained. One that is ahead of its siblings is
//! parked without a wait, since it drains only as they are fetched.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use hvdf_common::kafka::{Fetched, FetchedRecord, Fetcher, TopicPartition, Waker, consumer_config};
use hvdf_common::{Outage, PoolName};
use hvdf_runtime::settings::Settings;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::inbox::{Inbox, Record, Room};
use crate::budget::Budget;
use crate::channel_state::ChannelState;
use crate::decode::count_own;

const IDLE_POLL: Duration = Duration::from_millis(200);
const PARKED_POLL: Duration = Duration::from_millis(10);
/// Each MiB that flows earns this much waiting, and no more than this is saved up.
const PATIENCE: Duration = Duration::from_millis(300);
/// While memory is short, a parked partition gets its turn after this long.
const LONGEST_PARKING: Duration = Duration::from_millis(500);
const EVENTS_A_ROUND: usize = 1024;

/// At most two commands a partition are ever waiting.
enum Command {
    Open(TopicPartition, Arc<Inbox>),
    Close(TopicPartition, Arc<Inbox>),
}

#[derive(Clone)]
pub(crate) struct Fetching {
    commands: Sender<Command>,
    waker: Waker,
    room: Arc<Room>,
}

/// A partition that is being fetched into its inbox, until this is dropped.
pub(crate) struct Lane {
    fetching: Fetching,
    place: TopicPartition,
    pub(crate) inbox: Arc<Inbox>,
}

impl Fetching {
    pub(crate) async fn start(settings: &Settings, pool: &PoolName, budget: &Budget) -> anyhow::Result<Self> {
        let fetch_bytes = budget.fetch_bytes.to_string();
        let tuning = [
            // The inboxes do the buffering. Resting while any record is left makes fetches fewer and larger under load.
            // It rests between full fetches too, so it also caps the rate from one broker.
            ("queued.min.messages", "1"),
            ("fetch.queue.backoff.ms", "7"),
            ("fetch.max.bytes", &fetch_bytes),
            // Only has to lie below `fetch.max.bytes`: brokers send a larger record all the same.
            ("message.max.bytes", "100000"),
            ("max.partition.fetch.bytes", "1572864"),
            // A partition that is started joins the next fetch, so it waits for the current one.
            ("fetch.wait.max.ms", "100"),
            ("fetch.error.backoff.ms", "100"),
        ];
        let mut config = consumer_config(settings, &pool.group(&settings.kafka.topic_prefix), &tuning);
        config.set("enable.partition.eof", "true");
        let room = Arc::new(Room::new(budget.queued_bytes));
        let (commands, received) = std::sync::mpsc::channel();
        let (started, start) = tokio::sync::oneshot::channel();
        let lanes =
            Lanes { by_topic: HashMap::default(), parked: VecDeque::new(), room: room.clone(), patience: PATIENCE };
        std::thread::Builder::new().name("hvdf-fetch".into()).spawn(move || match Fetcher::new(&config) {
            Ok(fetcher) => {
                let _ = started.send(Ok(fetcher.waker()));
                run(fetcher, lanes, &received);
            }
            Err(error) => _ = started.send(Err(error)),
        })?;
        Ok(Self { commands, waker: start.await??, room })
    }

    pub(crate) fn open(&self, place: &TopicPartition, from: i64, channel: Arc<ChannelState>) -> Lane {
        let inbox = Arc::new(Inbox::new(from, self.room.clone(), channel));
        self.send(Command::Open(place.clone(), inbox.clone()));
        Lane { fetching: self.clone(), place: place.clone(), inbox }
    }

    fn send(&self, command: Command) {
        // The thread ends only when every sender is gone.
        let _ = self.commands.send(command);
        self.waker.wake();
    }
}

impl Lane {
    /// Stops fetching, and leaves the inbox as it is.
    pub(crate) fn close(&self) {
        self.fetching.send(Command::Close(self.place.clone(), self.inbox.clone()));
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.close();
    }
}

struct Lanes {
    by_topic: HashMap<Box<str>, HashMap<i32, Open>>,
    parked: VecDeque<(TopicPartition, Instant)>,
    room: Arc<Room>,
    patience: Duration,
}

struct Open {
    place: TopicPartition,
    inbox: Arc<Inbox>,
    fetching: bool,
}

fn run(mut fetcher: Fetcher, mut lanes: Lanes, commands: &Receiver<Command>) {
    loop {
        let (mut stops, mut starts) = (Vec::new(), Vec::new());
        loop {
            match commands.try_recv() {
                Ok(command) => lanes.obey(command, &mut stops, &mut starts),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return,
            }
        }
        stop(&fetcher, &stops);
        lanes.unpark(&mut starts);
        lanes.start(&fetcher, &starts);

        let mut wait = if lanes.parked.is_empty() { IDLE_POLL } else { PARKED_POLL };
        for _ in 0..EVENTS_A_ROUND {
            let Some(event) = fetcher.poll(std::mem::take(&mut wait)) else { break };
            if let Some(full) = lanes.take(event) {
                stop(&fetcher, &[full]);
            }
        }
    }
}

fn stop(fetcher: &Fetcher, places: &[TopicPartition]) {
    let mut list = TopicPartitionList::with_capacity(places.len());
    places.iter().for_each(|(topic, number)| _ = list.add_partition(topic.as_str(), *number));
    if !places.is_empty()
        && let Err(error) = fetcher.stop(&list)
    {
        tracing::warn!("cannot stop fetching: {error}");
    }
}

impl Lanes {
    fn get(&mut self, topic: &str, number: i32) -> Option<&mut Open> {
        self.by_topic.get_mut(topic)?.get_mut(&number)
    }

    fn obey(&mut self, command: Command, stops: &mut Vec<TopicPartition>, starts: &mut Vec<TopicPartition>) {
        let replaced = match command {
            Command::Open(place, inbox) => {
                starts.push(place.clone());
                let topic = self.by_topic.entry(place.0.as_str().into()).or_default();
                topic.insert(place.1, Open { place, inbox, fetching: false })
            }
            Command::Close((topic, number), inbox) => {
                let Some(lanes) = self.by_topic.get_mut(topic.as_str()) else { return };
                let current = lanes.get(&number).is_some_and(|open| Arc::ptr_eq(&open.inbox, &inbox));
                let closed = current.then(|| lanes.remove(&number)).flatten();
                if lanes.is_empty() {
                    self.by_topic.remove(topic.as_str());
                }
                closed
            }
        };
        stops.extend(replaced.filter(|open| open.fetching).map(|open| open.place));
    }

    fn unpark(&mut self, starts: &mut Vec<TopicPartition>) {
        let roomy = self.room.is_half_empty();
        let mut parked = std::mem::take(&mut self.parked);
        parked.retain(|(place, since)| {
            let Some(open) = self.get(place.0.as_str(), place.1).filter(|open| !open.fetching) else { return false };
            let turn = (roomy && open.inbox.has_room()) || since.elapsed() >= LONGEST_PARKING;
            let ready = turn && open.inbox.is_below(2);
            starts.extend(ready.then(|| place.clone()));
            !ready
        });
        self.parked = parked;
    }

    fn start(&mut self, fetcher: &Fetcher, places: &[TopicPartition]) {
        let (mut list, mut started) = (TopicPartitionList::with_capacity(places.len()), Vec::new());
        for (topic, number) in places {
            if let Some(open) = self.get(topic.as_str(), *number).filter(|open| !open.fetching) {
                // Only a negative offset is refused.
                let _ =
                    list.add_partition(topic.as_str(), *number).set_offset(Offset::Offset(open.inbox.next_offset()));
                open.fetching = true;
                started.push((topic, *number));
            }
        }
        let Some(Err(error)) = (!started.is_empty()).then(|| fetcher.start(&list)) else { return };
        for (topic, number) in started {
            if let Some(open) = self.get(topic.as_str(), number) {
                open.fetching = false;
                open.inbox.fail(error.clone().into());
            }
        }
    }

    /// Answers the partition that has to stop being fetched, if any.
    fn take(&mut self, event: Fetched<'_>) -> Option<TopicPartition> {
        match event {
            Fetched::Record(record) => return self.deliver(&record),
            Fetched::End { topic, partition, offset } => {
                self.get(&topic, partition).filter(|open| open.fetching)?.inbox.pass_to(offset);
            }
            Fetched::Failed { topic, partition, code, reason } => {
                use RDKafkaErrorCode::{AutoOffsetReset, UnknownPartition, UnknownTopic, UnknownTopicOrPartition};
                // The topic was deleted or made again, or has lost records: starting anew finds out which.
                let moved = matches!(code, AutoOffsetReset | UnknownPartition | UnknownTopic | UnknownTopicOrPartition);
                let reason = format!("Kafka: {code}: {reason}");
                self.get(&topic, partition)?.inbox.fail(if moved {
                    Outage::stale(reason)
                } else {
                    Outage::new(reason)
                });
            }
            Fetched::Other => {}
        }
        None
    }

    fn deliver(&mut self, fetched: &FetchedRecord<'_>) -> Option<TopicPartition> {
        let open =
            self.by_topic.get_mut(fetched.topic())?.get_mut(&fetched.partition()).filter(|open| open.fetching)?;
        let Some(value) = fetched.value() else {
            open.inbox.pass_to(fetched.offset() + 1);
            return None;
        };
        if !open.inbox.has_room() {
            let began = Instant::now();
            open.inbox.wait_for_room(if open.inbox.is_ahead() { Duration::ZERO } else { self.patience });
            self.patience = self.patience.saturating_sub(began.elapsed());
            if !open.inbox.has_room() {
                open.fetching = false;
                self.parked.push_back((open.place.clone(), Instant::now()));
                return Some(open.place.clone());
            }
        }
        let earned = Duration::from_nanos((value.len() as u64 * PATIENCE.as_nanos() as u64) >> 20);
        self.patience = (self.patience + earned).min(PATIENCE);
        let headers = fetched.headers().map(Box::new);
        // Counted in the copy, which is in the processor's cache by then.
        let value = Bytes::copy_from_slice(value);
        let samples = headers.as_deref().and_then(|headers| count_own(headers, &value));
        let (offset, timestamp_ms) = (fetched.offset(), fetched.timestamp_ms());
        open.inbox.push(Record { offset, timestamp_ms, value, headers, samples });
        None
    }
}
