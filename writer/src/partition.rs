//! The task of one partition: batch after batch, in order. After any failure it drops what it holds, waits, and starts
//! again from the recorded progress, so a stuck partition takes no memory and holds up no other.

use std::sync::Arc;

use hvdf_common::kafka::TopicPartition;
use hvdf_common::{ChannelKey, Outage};
use tokio_util::sync::CancellationToken;

use crate::batch::{self, Pace};
use crate::member::{Course, Member};
use crate::metrics;
use crate::progress::Progress;
use crate::report::Status;
use crate::round::Rounds;
use crate::stall::{Attempts, Stall, unwound};
use crate::writer::Writer;

pub(crate) struct Partition {
    rounds: Rounds,
    place: TopicPartition,
    status: Arc<Status>,
    /// Also cancelled when the writer stops.
    revoked: CancellationToken,
}

impl Partition {
    pub(crate) fn new(writer: Arc<Writer>, key: ChannelKey, place: TopicPartition, revoked: CancellationToken) -> Self {
        let (channel, status) = (writer.channels.of(&key), Arc::new(Status::new(key.clone())));
        writer.partitions.lock().insert(place.clone(), status.clone());
        Self { rounds: Rounds { writer, key, channel }, place, status, revoked }
    }

    pub(crate) async fn keep_running(self) {
        let mut attempts = Attempts::default();
        loop {
            // Boxed, so that the many partitions that are waiting out an outage stay small.
            let stall = match unwound(Box::pin(self.run())).await {
                Ok(Ok(())) => break,
                Ok(Err(stall)) => stall,
                Err(panic) => Outage::new(panic).into(),
            };
            if self.status.take_has_moved() {
                attempts = Attempts::default();
            }
            self.status.stalled(&self.place, &stall.outage);
            metrics::retry(&stall.outage);
            if self.revoked.run_until_cancelled(tokio::time::sleep(attempts.next_delay(&stall))).await.is_none() {
                break;
            }
        }
        // A stopping writer's last report still names its partitions, with their lag.
        let writer = &self.rounds.writer;
        let mut partitions = writer.partitions.lock();
        let current = partitions.get(&self.place).is_some_and(|status| Arc::ptr_eq(status, &self.status));
        if current && !writer.stopping.is_cancelled() {
            partitions.remove(&self.place);
        }
    }

    async fn run(&self) -> Result<(), Stall> {
        let Rounds { writer, key, channel } = &self.rounds;
        let progress = Box::pin(Progress::find(writer, key, &self.place)).await?;
        self.status.started(&progress);
        let pace = Pace::of(&*writer.servable(&writer.recent_record(key))?, progress.partitions, &writer.budget);
        let lane = writer.fetching.open(&self.place, progress.next(), channel.clone());
        self.status.fetches_into(&lane.inbox);
        if !progress.is_catching_up() {
            self.status.moved(&progress);
        }
        let member = Member::new(lane.inbox.clone(), self.status.clone(), progress, pace);
        let outcome = async {
            self.store_when_due(&member).await?;
            if writer.stopping.is_cancelled() {
                lane.close();
                self.store_the_rest(&member).await?;
            }
            Ok(())
        };
        let outcome = outcome.await;
        member.leave().await;
        outcome
    }

    /// Returns once the partition is revoked.
    async fn store_when_due(&self, member: &Arc<Member>) -> Result<(), Stall> {
        let (Rounds { writer, channel, .. }, inbox) = (&self.rounds, &member.inbox);
        let mut has_joined = false;
        loop {
            let (pace, rests_until, joins) = member.read(|now| (now.pace, now.rests_until, now.joins())).await?;
            if joins && !std::mem::replace(&mut has_joined, true) {
                channel.join(member);
            }
            let due = self.revoked.run_until_cancelled(batch::wait(writer, inbox, &pace, rests_until)).await;
            let Some(due) = due else { return Ok(()) };
            due?;
            // A sibling's round may have taken those records meanwhile.
            let is_due = |now: &Course| batch::is_due(inbox, &now.pace, now.rests_until);
            Box::pin(self.rounds.lead(member, is_due)).await;
        }
    }

    async fn store_the_rest(&self, member: &Member) -> Result<(), Stall> {
        while member.read(|_| member.inbox.waiting()).await??.since.is_some() {
            Box::pin(self.rounds.lead(member, |_| true)).await;
        }
        Ok(())
    }
}
