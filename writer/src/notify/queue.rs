//! Journals listeners' calls, and queues their ids for the caller.

use std::sync::Arc;
use std::time::Duration;

use bson::oid::ObjectId;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::Call;
use hvdf_common::{Outage, Sample, catch_panic};
use tokio::sync::{Mutex, mpsc};

use crate::pool::Pool;

/// A call holds samples up to either limit; a larger sample goes alone.
const CALL_BYTES: usize = 512 << 10;
const CALL_SAMPLES: u32 = 1000;
/// How long a round waits for space in the queue, without `persist_rejected_tasks`.
const FULL_QUEUE_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct CallQueue {
    pub(super) pool: Arc<Pool>,
    sender: mpsc::Sender<ObjectId>,
    pub(super) receiver: Mutex<mpsc::Receiver<ObjectId>>,
}

/// The samples of one call, as BSON end to end.
struct Payload {
    bytes: Vec<u8>,
    samples: u32,
}

impl CallQueue {
    pub(crate) fn new(pool: Arc<Pool>) -> Self {
        let size = pool.context.settings().services.async_service.async_tasks_max_queue_size;
        let (sender, receiver) = mpsc::channel(size.max(1));
        Self { pool, sender, receiver: Mutex::new(receiver) }
    }

    /// Journals a call to each of the channel's listeners that does not forward, and queues it.
    pub(crate) async fn add(&self, channel: &Channel, stored: &[Sample]) -> Result<(), Outage> {
        let called = channel.listeners.iter().filter(|configured| configured.listener.forwards_to().is_none());
        let specs: Vec<_> = called.map(|configured| configured.spec.to_string()).collect();
        if specs.is_empty() {
            return Ok(());
        }
        let Pool { context, name: pool, .. } = &*self.pool;
        let payloads = payloads(channel, stored);
        for spec in specs {
            let call = |payload: &Payload| Call::new(&channel.key, pool, &spec, payload.bytes.clone(), payload.samples);
            let calls: Vec<_> = payloads.iter().map(call).collect();
            if context.settings().services.async_service.persist_rejected_tasks {
                context.calls().add(&calls).await?;
                // What finds the queue full is left for a poll.
                calls.iter().for_each(|call| _ = self.sender.try_send(call.id));
            } else {
                for call in calls {
                    self.add_once_there_is_space(call).await?;
                }
            }
        }
        Ok(())
    }

    /// Without `persist_rejected_tasks`, a full queue pushes back on the channel.
    async fn add_once_there_is_space(&self, call: Call) -> Result<(), Outage> {
        let Ok(Ok(permit)) = tokio::time::timeout(FULL_QUEUE_WAIT, self.sender.reserve()).await else {
            return Err(Outage::new("the queue of listener calls is full, and persist_rejected_tasks is false"));
        };
        self.pool.context.calls().add(std::slice::from_ref(&call)).await?;
        permit.send(call.id);
        Ok(())
    }
}

/// Each sample goes under an id of its own. Where storage summarizes, many share a stored id, so that is not used.
fn payloads(channel: &Channel, stored: &[Sample]) -> Vec<Payload> {
    let mut payloads: Vec<Payload> = Vec::new();
    for sample in stored {
        let own_id = || (!channel.storage.summarizes()).then(|| channel.storage.id_of(sample));
        let renamed = catch_panic(own_id).ok().flatten().map(|id| sample.with_id(id.as_raw_bson_ref()));
        let document = renamed.as_ref().map_or(&sample.bytes()[..], |renamed| renamed.as_bytes());
        match payloads.last_mut() {
            Some(last) if last.bytes.len() + document.len() <= CALL_BYTES && last.samples < CALL_SAMPLES => {
                last.bytes.extend_from_slice(document);
                last.samples += 1;
            }
            _ => payloads.push(Payload { bytes: document.to_vec(), samples: 1 }),
        }
    }
    payloads
}
