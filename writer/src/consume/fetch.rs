//! The thread that moves records from librdkafka into inboxes, while earlier batches are being stored.
//!
//! librdkafka has one queue for all partitions, which is what bounds its memory. So waiting for one full inbox holds up
//! the others, and the thread waits only as long as data has lately been flowing. Then it pauses the partition: it stops
//! fetching it, and starts again where it left off once the inbox has drained. One that is ahead of its siblings is
//! paused without a wait, since it drains only as they are fetched.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use hvdf_common::kafka::{Fetched, FetchedRecord, Fetcher, TopicPartition, Waker, consumer_config};
use hvdf_common::{Outage, PoolName, TopicName};
use hvdf_runtime::settings::Settings;
use rdkafka::error::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::inbox::{Inbox, InboxMemory, QueuedBytes};
use super::record::Record;
use crate::memory::MemoryBudget;

const IDLE_POLL: Duration = Duration::from_millis(200);
const PAUSED_POLL: Duration = Duration::from_millis(10);
/// Each MiB that flows lets the thread wait this long for a full inbox, and no more than this is saved up.
const WAIT_CREDIT: Duration = Duration::from_millis(300);
/// While memory is short, a paused partition gets its turn after this long.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// After this many events, the thread looks for commands again.
const EVENTS_A_PASS: usize = 1024;

/// At most two commands a partition are ever waiting.
enum Command {
    Start(TopicPartition, Arc<Inbox>),
    Stop(TopicPartition, Arc<Inbox>),
}

#[derive(Clone)]
pub(crate) struct FetchThread {
    commands: Sender<Command>,
    waker: Waker,
    memory: Arc<InboxMemory>,
}

/// The partition is fetched into its inbox until this is dropped.
pub(crate) struct FetchGuard {
    thread: FetchThread,
    partition: TopicPartition,
    pub(crate) inbox: Arc<Inbox>,
}

impl FetchThread {
    pub(crate) async fn start(settings: &Settings, pool: &PoolName, budget: &MemoryBudget) -> anyhow::Result<Self> {
        let fetch_bytes = budget.fetch_bytes.to_string();
        let tuning = [
            // The inboxes do the buffering. Resting while any record is left makes fetches fewer and larger under load.
            // It rests between full fetches too, so it also caps the rate from one broker. A quiet partition's record
            // is still fetched at once.
            ("queued.min.messages", "1"),
            ("fetch.queue.backoff.ms", "7"),
            ("fetch.max.bytes", &fetch_bytes),
            ("max.partition.fetch.bytes", "1572864"),
            // A partition that is started joins the next fetch, so it waits for the current one.
            ("fetch.wait.max.ms", "100"),
            ("fetch.error.backoff.ms", "100"),
        ];
        let mut config = consumer_config(settings, &pool.group(&settings.kafka.topic_prefix), &tuning);
        config.set("enable.partition.eof", "true");
        let memory = Arc::new(InboxMemory::new(budget.inbox_bytes));
        let (commands, received) = std::sync::mpsc::channel();
        let (started, start) = tokio::sync::oneshot::channel();
        let inboxes = Inboxes {
            by_topic: HashMap::default(),
            paused: VecDeque::new(),
            memory: memory.clone(),
            wait_credit: WAIT_CREDIT,
            topic_prefix: settings.kafka.topic_prefix.clone(),
        };
        std::thread::Builder::new().name("hvdf-fetch".into()).spawn(move || match Fetcher::new(&config) {
            Ok(fetcher) => {
                let _ = started.send(Ok(fetcher.waker()));
                keep_fetching(fetcher, inboxes, &received);
            }
            Err(error) => _ = started.send(Err(error)),
        })?;
        Ok(Self { commands, waker: start.await??, memory })
    }

    /// Starts to fetch a partition from an offset, into a new inbox.
    pub(crate) fn fetch(&self, partition: &TopicPartition, from: i64, channel_bytes: Arc<QueuedBytes>) -> FetchGuard {
        let inbox = Arc::new(Inbox::new(from, self.memory.clone(), channel_bytes));
        self.send(Command::Start(partition.clone(), inbox.clone()));
        FetchGuard { thread: self.clone(), partition: partition.clone(), inbox }
    }

    fn send(&self, command: Command) {
        // The thread ends only when every sender is gone.
        let _ = self.commands.send(command);
        self.waker.wake();
    }
}

impl FetchGuard {
    /// Stops fetching, and leaves the inbox as it is.
    pub(crate) fn stop(&self) {
        self.thread.send(Command::Stop(self.partition.clone(), self.inbox.clone()));
    }
}

impl Drop for FetchGuard {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The inboxes that the thread fills.
struct Inboxes {
    by_topic: HashMap<Box<str>, HashMap<i32, OpenInbox>>,
    paused: VecDeque<(TopicPartition, Instant)>,
    memory: Arc<InboxMemory>,
    wait_credit: Duration,
    topic_prefix: String,
}

struct OpenInbox {
    partition: TopicPartition,
    inbox: Arc<Inbox>,
    is_fetching: bool,
    /// Its topic is an input topic.
    is_input: bool,
}

fn keep_fetching(mut fetcher: Fetcher, mut inboxes: Inboxes, commands: &Receiver<Command>) {
    loop {
        let mut to_stop = Vec::new();
        let mut to_start = Vec::new();
        loop {
            let closed = match commands.try_recv() {
                Ok(Command::Start(partition, inbox)) => {
                    to_start.push(partition.clone());
                    inboxes.open(partition, inbox)
                }
                Ok(Command::Stop(partition, inbox)) => inboxes.close(&partition, &inbox),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return,
            };
            to_stop.extend(closed.filter(|closed| closed.is_fetching).map(|closed| closed.partition));
        }
        stop(&fetcher, &to_stop);
        to_start.extend(inboxes.take_resumable());
        inboxes.start(&fetcher, &to_start);

        // Only the first poll of a pass waits.
        let mut wait = if inboxes.paused.is_empty() { IDLE_POLL } else { PAUSED_POLL };
        for _ in 0..EVENTS_A_PASS {
            let Some(event) = fetcher.poll(wait) else { break };
            wait = Duration::ZERO;
            if let Some(full) = inboxes.handle(event) {
                stop(&fetcher, &[full]);
            }
        }
    }
}

fn stop(fetcher: &Fetcher, partitions: &[TopicPartition]) {
    if partitions.is_empty() {
        return;
    }
    let mut list = TopicPartitionList::with_capacity(partitions.len());
    for (topic, number) in partitions {
        list.add_partition(topic.as_str(), *number);
    }
    if let Err(error) = fetcher.stop(&list) {
        tracing::warn!("cannot stop fetching: {error}");
    }
}

impl Inboxes {
    fn get(&mut self, topic: &str, number: i32) -> Option<&mut OpenInbox> {
        self.by_topic.get_mut(topic)?.get_mut(&number)
    }

    /// Answers the inbox that this one replaces.
    fn open(&mut self, partition: TopicPartition, inbox: Arc<Inbox>) -> Option<OpenInbox> {
        let (topic, number) = &partition;
        let of_topic = self.by_topic.entry(topic.as_str().into()).or_default();
        let is_input = TopicName::channel_of(&self.topic_prefix, topic.as_str()).is_none();
        of_topic.insert(*number, OpenInbox { partition, inbox, is_fetching: false, is_input })
    }

    /// `None` where the partition has a later inbox by now.
    fn close(&mut self, (topic, number): &TopicPartition, inbox: &Arc<Inbox>) -> Option<OpenInbox> {
        let of_topic = self.by_topic.get_mut(topic.as_str())?;
        if !Arc::ptr_eq(&of_topic.get(number)?.inbox, inbox) {
            return None;
        }
        let closed = of_topic.remove(number);
        if of_topic.is_empty() {
            self.by_topic.remove(topic.as_str());
        }
        closed
    }

    /// The paused partitions that may be fetched again.
    fn take_resumable(&mut self) -> Vec<TopicPartition> {
        let has_memory = self.memory.is_half_empty();
        let mut resumable = Vec::new();
        for (partition, since) in std::mem::take(&mut self.paused) {
            let (topic, number) = &partition;
            let Some(open) = self.get(topic.as_str(), *number).filter(|open| !open.is_fetching) else { continue };
            let has_turn = (has_memory && open.inbox.has_space()) || since.elapsed() >= LONGEST_PAUSE;
            if has_turn && open.inbox.is_half_empty() {
                resumable.push(partition);
            } else {
                self.paused.push_back((partition, since));
            }
        }
        resumable
    }

    fn start(&mut self, fetcher: &Fetcher, partitions: &[TopicPartition]) {
        let mut list = TopicPartitionList::with_capacity(partitions.len());
        let mut started = Vec::new();
        for (topic, number) in partitions {
            if let Some(open) = self.get(topic.as_str(), *number).filter(|open| !open.is_fetching) {
                // Only a negative offset is refused.
                let _ =
                    list.add_partition(topic.as_str(), *number).set_offset(Offset::Offset(open.inbox.next_offset()));
                open.is_fetching = true;
                started.push((topic, *number));
            }
        }
        if started.is_empty() {
            return;
        }
        let Err(error) = fetcher.start(&list) else { return };
        for (topic, number) in started {
            if let Some(open) = self.get(topic.as_str(), number) {
                open.is_fetching = false;
                open.inbox.fail(error.clone().into());
            }
        }
    }

    /// Answers the partition that has to stop being fetched, if any.
    fn handle(&mut self, event: Fetched<'_>) -> Option<TopicPartition> {
        match event {
            Fetched::Record(record) => return self.deliver(&record),
            Fetched::End { topic, partition, offset } => {
                self.get(&topic, partition).filter(|open| open.is_fetching)?.inbox.pass_to(offset);
            }
            Fetched::Failed { topic, partition, code, reason } => {
                use RDKafkaErrorCode::{AutoOffsetReset, UnknownPartition, UnknownTopic, UnknownTopicOrPartition};
                // The topic was deleted or made again, or has lost records: starting anew finds out which.
                let moved = matches!(code, AutoOffsetReset | UnknownPartition | UnknownTopic | UnknownTopicOrPartition);
                let reason = format!("Kafka: {code}: {reason}");
                let outage = if moved { Outage::stale(reason) } else { Outage::new(reason) };
                self.get(&topic, partition)?.inbox.fail(outage);
            }
            Fetched::Other => {}
        }
        None
    }

    fn deliver(&mut self, fetched: &FetchedRecord<'_>) -> Option<TopicPartition> {
        let open =
            self.by_topic.get_mut(fetched.topic())?.get_mut(&fetched.partition()).filter(|open| open.is_fetching)?;
        let Some(value) = fetched.value() else {
            open.inbox.pass_to(fetched.offset() + 1);
            return None;
        };
        if !open.inbox.has_space() {
            let began = Instant::now();
            open.inbox.wait_for_space(if open.inbox.is_ahead() { Duration::ZERO } else { self.wait_credit });
            self.wait_credit = self.wait_credit.saturating_sub(began.elapsed());
            if !open.inbox.has_space() {
                open.is_fetching = false;
                self.paused.push_back((open.partition.clone(), Instant::now()));
                return Some(open.partition.clone());
            }
        }
        let earned = Duration::from_nanos((value.len() as u64 * WAIT_CREDIT.as_nanos() as u64) >> 20);
        self.wait_credit = (self.wait_credit + earned).min(WAIT_CREDIT);
        open.inbox.push(Record::copy_of(fetched, value, open.is_input));
        None
    }
}
