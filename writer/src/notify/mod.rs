//! Listeners' calls, as `services.async_service` describes them.
//!
//! A call is journaled in the recovery collection before its batch's progress moves, and removed once it has been
//! made. So no crash loses one, and storage never waits for a listener. The queue in memory holds only ids, and only
//! spares calls the wait for the next poll.

mod admin;
mod caller;

use std::sync::Arc;

use bson::oid::ObjectId;
use hvdf_common::channel::Channel;
use hvdf_common::mongo::Call;
use hvdf_common::{Outage, Sample, catch_panic};
use hvdf_runtime::settings::AsyncService;
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinHandle;

pub(crate) use self::admin::admin_tasks;
use crate::writer::Writer;

/// A call holds samples up to either limit; a larger sample goes alone.
const CALL_BYTES: usize = 512 << 10;
const CALL_SAMPLES: usize = 1000;

pub(crate) struct Queue {
    sender: mpsc::Sender<ObjectId>,
    receiver: Mutex<mpsc::Receiver<ObjectId>>,
    /// Names this writer as the owner of a call.
    signature: String,
}

impl Queue {
    pub(crate) fn new(settings: &AsyncService, writer_id: &str) -> Self {
        let (sender, receiver) = mpsc::channel(settings.async_tasks_max_queue_size.max(1));
        let signature = settings.service_signature.clone().unwrap_or_else(|| writer_id.to_owned());
        Self { sender, receiver: Mutex::new(receiver), signature }
    }
}

/// The task ends when the writer has stopped and its running calls have.
pub(crate) fn start(writer: &Arc<Writer>) -> JoinHandle<()> {
    tokio::spawn(caller::keep_calling(writer.clone()))
}

/// Journals a call to each of the channel's listeners that does not forward, and queues it.
pub(crate) async fn keep_calls(writer: &Writer, channel: &Channel, stored: &[Sample]) -> Result<(), Outage> {
    let called = channel.listeners.iter().filter(|configured| configured.listener.forwards_to().is_none());
    let specs: Vec<_> = called.map(|configured| configured.spec.to_string()).collect();
    if specs.is_empty() {
        return Ok(());
    }
    let payloads = payloads(channel, stored);
    for spec in specs {
        let call =
            |(bytes, count): &(Vec<u8>, u32)| Call::new(&channel.key, &writer.pool, &spec, bytes.clone(), *count);
        let calls: Vec<_> = payloads.iter().map(call).collect();
        if writer.context.settings().services.async_service.persist_rejected_tasks {
            writer.context.calls().add(&calls).await?;
            // What finds the queue full is left for a poll.
            calls.iter().for_each(|call| _ = writer.calls.sender.try_send(call.id));
        } else {
            for call in calls {
                keep_when_queued(writer, call).await?;
            }
        }
    }
    Ok(())
}

/// Without `persist_rejected_tasks`, a full queue pushes back on the channel.
async fn keep_when_queued(writer: &Writer, call: Call) -> Result<(), Outage> {
    const LONGEST_WAIT: std::time::Duration = std::time::Duration::from_secs(5);
    let Ok(Ok(place)) = tokio::time::timeout(LONGEST_WAIT, writer.calls.sender.reserve()).await else {
        return Err(Outage::new("the queue of listener calls is full, and persist_rejected_tasks is false"));
    };
    writer.context.calls().add(std::slice::from_ref(&call)).await?;
    place.send(call.id);
    Ok(())
}

/// The samples as BSON end to end, each under an id of its own: a rollup's id is shared by all its samples.
fn payloads(channel: &Channel, stored: &[Sample]) -> Vec<(Vec<u8>, u32)> {
    let mut payloads: Vec<(Vec<u8>, u32)> = Vec::new();
    for sample in stored {
        let own_id = || channel.storage.rollup().is_none().then(|| channel.storage.id_of(sample));
        let renamed = catch_panic(own_id).ok().flatten().map(|id| sample.with_id(id.as_raw_bson_ref()));
        let document = renamed.as_ref().map_or(&sample.bytes()[..], |renamed| renamed.as_bytes());
        match payloads.last_mut() {
            Some((bytes, count)) if bytes.len() + document.len() <= CALL_BYTES && (*count as usize) < CALL_SAMPLES => {
                bytes.extend_from_slice(document);
                *count += 1;
            }
            _ => payloads.push((document.to_vec(), 1)),
        }
    }
    payloads
}
