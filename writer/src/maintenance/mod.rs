//! Applies the range deletes of the pool's channels, and converts them. One writer at a time works on a channel, in steps,
//! each of which starts from the catalog and takes effect by compare-and-set. So nothing but speed rests on the lease.

mod conversion;
mod copy;
mod range_delete;
mod retire;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::mongo::{CatalogEntry, MAINTENANCE};
use hvdf_common::plugin::read::ReadError;
use hvdf_common::{ChannelKey, Outage, SliceMap};
use tokio::task::JoinHandle;

use self::conversion::Converter;
use self::range_delete::Deleter;
use crate::lease::Lease;
use crate::round::Destination;
use crate::writer::Writer;

const TICK: Duration = Duration::from_millis(100);
/// Writes to a closed window wait this long when a writer dies, which is as long as its partitions do.
const LEASE: Duration = Duration::from_secs(10);
/// The lease is given back this often, with a result for the channel's state.
const TURN: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);
/// How long after its time limit a read may take to say so, before its connection counts as dead.
const REPLY_GRACE: Duration = Duration::from_secs(5);

/// What came of a step.
#[derive(PartialEq, Eq)]
enum Step {
    Worked,
    /// There is nothing to do for the moment.
    Waits,
}

pub(crate) async fn keep_maintaining(writer: Arc<Writer>) {
    let pool = &writer.pool;
    let mut jobs: HashMap<ChannelKey, JoinHandle<()>> = HashMap::new();
    while pool.pause(TICK).await {
        jobs.retain(|_, job| !job.is_finished());
        for entry in pool.context.catalog().matching(has_work).into_iter().filter(|entry| pool.serves(entry)) {
            let job = || Job { writer: writer.clone(), key: entry.key.clone(), state: JobState::default() };
            jobs.entry(entry.key.clone()).or_insert_with(|| tokio::spawn(job().keep_working()));
        }
    }
    // Each ends its step, so that no window stays closed until the lease has run out.
    futures_util::future::join_all(jobs.into_values()).await;
}

fn has_work(entry: &CatalogEntry) -> bool {
    !entry.deleting && (entry.conversion.is_some() || !entry.range_deletes.is_empty())
}

struct Job {
    writer: Arc<Writer>,
    key: ChannelKey,
    state: JobState,
}

#[derive(Default)]
struct JobState {
    converter: Converter,
    deleter: Deleter,
}

impl Job {
    async fn keep_working(mut self) {
        let pool = self.writer.pool.clone();
        loop {
            let wait = match self.take_turn().await {
                Ok(None) => return,
                Ok(Some(wait)) => wait,
                Err(outage) => {
                    tracing::debug!(channel = ?self.key.to_string(), "cannot work on the channel: {outage}");
                    RETRY
                }
            };
            if !pool.pause(wait).await {
                return;
            }
        }
    }

    /// Answers when to try the next turn. `None` where no work is left for this writer.
    async fn take_turn(&mut self) -> Result<Option<Duration>, Outage> {
        let Self { writer, key, state } = self;
        if Self::read(writer, key).await?.is_none() {
            return Ok(None);
        }
        let lease = Lease { pool: &writer.pool, key, name: MAINTENANCE, length: LEASE };
        if !lease.take("", true).await? {
            return Ok(Some(RETRY / 2));
        }
        let work = async {
            let began = Instant::now();
            while began.elapsed() < TURN && !writer.pool.stopping.is_cancelled() {
                let Some(destination) = Self::read(writer, key).await? else { break };
                match state.step(&destination).await.inspect_err(|_| destination.forget_slices()) {
                    Ok(Step::Worked) => {}
                    Err(outage) if !outage.is_stale() => return Err(outage),
                    _ => tokio::time::sleep(TICK).await,
                }
            }
            Ok(String::new())
        };
        let result = lease.run(work).await;
        if !result.ok {
            let channel = key.to_string();
            tracing::warn!(?channel, reason = ?result.message, "a conversion or a range delete failed, and is tried again");
        }
        lease.release(&result, Duration::ZERO).await?;
        Ok(Some(if result.ok { Duration::ZERO } else { RETRY }))
    }

    /// The channel as it is now, if it has work for this writer.
    async fn read(writer: &Arc<Writer>, key: &ChannelKey) -> Result<Option<Destination>, Outage> {
        let mongo = writer.mongo().fenced();
        let entry = mongo.catalog_entry(key).await?;
        let is_due = has_work(&entry) && writer.pool.serves(&entry);
        is_due.then(|| Destination::new(writer.clone(), mongo, entry, false, None)).transpose()
    }
}

impl JobState {
    /// A range delete goes first, but never while a window is half copied.
    async fn step(&mut self, destination: &Destination) -> Result<Step, Outage> {
        let progress = destination.entry.copy_progress();
        if progress.is_none_or(|progress| progress.closed_from.is_none())
            && self.deleter.step(destination).await? == Step::Worked
        {
            return Ok(Step::Worked);
        }
        match progress {
            Some(progress) => self.converter.step(destination, progress).await,
            None => Ok(Step::Waits),
        }
    }
}

/// The slices that a channel has now, by an entry that was read before.
async fn slice_map(destination: &Destination) -> Result<SliceMap, Outage> {
    let Destination { mongo, channel, entry, .. } = destination;
    Ok(SliceMap::new(channel, entry, &mongo.slice_names(&channel.key).await?, hvdf_plugins::reader_of))
}

/// Awaits a read that has `max_time` as its limit in MongoDB.
async fn within<T>(max_time: Duration, read: impl Future<Output = Result<T, ReadError>>) -> Result<T, ReadError> {
    tokio::time::timeout(max_time + REPLY_GRACE, read).await.unwrap_or(Err(ReadError::TimeLimit))
}
