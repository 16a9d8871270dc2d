//! A round stores one batch: check, decode, claim, store, and then progress.
//!
//! Where a channel's samples go straight to raw storage, the batches that its other partitions have ready go in the
//! same round. They share its round trips and journal writes, and reach MongoDB in the order of time.

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::channel::Channel;
use hvdf_common::mongo::{CatalogEntry, MongoDb};
use hvdf_common::{ChannelKey, Outage};

use crate::batch::{self, Batch, Pace, ROUND_BATCHES};
use crate::channel_state::ChannelState;
use crate::member::{Course, Member, Seat};
use crate::metrics;
use crate::progress::Progress;
use crate::stall::Stall;
use crate::write::Writes;
use crate::writer::Writer;

const MOST_MEMBERS: usize = 16;

pub(crate) struct Rounds {
    pub(crate) writer: Arc<Writer>,
    pub(crate) key: ChannelKey,
    pub(crate) channel: Arc<ChannelState>,
}

/// A member's place in a round.
struct Share<'a> {
    member: &'a Member,
    course: &'a mut Course,
    batch: Batch,
}

impl Rounds {
    /// Runs a round for a member, if its batch is still due. Each member's course holds the outcome.
    pub(crate) async fn lead(&self, leader: &Member, is_due: impl FnOnce(&Course) -> bool) {
        let Ok(joins) = leader.read(Course::joins).await else { return };
        let _alone = if joins { Some(self.channel.joint_round.lock().await) } else { None };
        let Some((seat, course)) = leader.seat(is_due).await else { return };
        let pace = course.pace;
        let siblings = if joins && course.joins() { self.ready_siblings(leader, &pace) } else { Vec::new() };
        let (mut seats, mut courses) = (vec![seat], vec![course]);
        for sibling in &siblings {
            if let Some((seat, course)) = sibling.seat(Course::joins).await {
                seats.push(seat);
                courses.push(course);
            }
        }
        // After the seats: whoever has a turn must wait for nobody who needs one.
        let _turn = self.channel.turn(pace.in_flight).await;
        let outcome = self.run(&seats, &mut courses, pace).await;
        for (seat, course) in seats.into_iter().zip(courses) {
            seat.hand_back(outcome.clone().map(|()| course));
        }
    }

    /// The channel's other members that have records, those with the oldest first.
    fn ready_siblings(&self, leader: &Member, pace: &Pace) -> Vec<Arc<Member>> {
        let mut siblings = self.channel.joining_members();
        siblings.retain(|sibling| !std::ptr::eq(&**sibling, leader) && sibling.inbox.oldest_ms().is_some());
        siblings.sort_by_cached_key(|sibling| sibling.inbox.oldest_ms());
        // A record is never split, so large ones can fill a round sooner.
        let mut room_bytes = pace.batch_bytes * ROUND_BATCHES;
        let fits = |sibling: &Arc<Member>| {
            room_bytes.checked_sub(sibling.inbox.first_bytes()).map(|left| room_bytes = left).is_some()
        };
        siblings.into_iter().take_while(fits).take(MOST_MEMBERS - 1).collect()
    }

    async fn run(&self, seats: &[Seat<'_>], courses: &mut [Course], pace: Pace) -> Result<(), Stall> {
        let inboxes: Vec<_> = seats.iter().map(|seat| &*seat.member.inbox).collect();
        let (batches, _room) = batch::take(&self.writer, &inboxes, &pace).await?;
        let shares = seats.iter().zip(courses).zip(batches);
        let mut shares: Vec<_> =
            shares.map(|((seat, course), batch)| Share { member: seat.member, course, batch }).collect();
        shares.iter().for_each(|share| share.member.status.works_on(share.batch.oldest_ms()));
        let (began, mongo) = (Instant::now(), self.writer.context.mongo().fenced());
        let retried = |outage| Stall { outage, retry: pace.retry };

        let (record, channel) = self.check(&mongo, &shares).await.map_err(retried)?;
        let fresh = Pace::of(&channel, shares[0].course.progress.partitions, &self.writer.budget);
        if fresh != pace {
            for Share { member, course, batch } in shares {
                (course.pace, course.rests_until) = (fresh, None);
                member.inbox.put_back(Arc::unwrap_or_clone(batch.records), batch.since);
            }
            return Ok(());
        }
        let bytes = shares.iter().map(|share| share.batch.bytes).sum();
        let is_busy = shares.iter().any(|share| share.batch.records.len() > 1);
        let catching_up = shares.iter().any(|share| share.course.progress.is_catching_up());
        let writes = Writes { writer: self.writer.clone(), mongo: mongo.clone(), record, channel, pace, catching_up };
        let filled = shares.iter().filter(|share| share.batch.bytes > 0);
        let done =
            writes.run(filled.map(|share| (share.course.progress.partition, share.batch.clone())).collect()).await?;
        let moves = shares.iter_mut().map(|Share { member, course, batch }| {
            let end = batch.end_after(done.get(&course.progress.partition).copied().unwrap_or(0), &member.inbox);
            (&mut course.progress, end)
        });
        Progress::advance(&self.writer, &mongo, &self.key, moves.collect()).await.map_err(retried)?;

        let rests_until = is_busy.then(|| began + pace.busy_interval(bytes, began.elapsed()));
        for Share { member, course, batch } in shares {
            (course.rests_until, course.has_stored) = (rests_until, course.has_stored || batch.bytes > 0);
            batch.oldest_ms().inspect(|oldest_ms| metrics::batch_done(began, *oldest_ms));
            member.status.moved(&course.progress);
        }
        Ok(())
    }

    /// Reads what decides a round, after its records were fetched. So the configuration is no older than the one their
    /// producer saw, and they are of the topic whose id their positions will name.
    async fn check(&self, mongo: &MongoDb, shares: &[Share<'_>]) -> Result<(CatalogEntry, Arc<Channel>), Outage> {
        let all: Vec<_> = shares.iter().map(|share| &share.course.progress).collect();
        let (record, confirmed) =
            tokio::join!(mongo.catalog_entry(&self.key), Progress::confirm(mongo, &self.key, &all));
        let (record, ()) = (record?, confirmed?);
        // After the record: a channel whose record is gone has lost its topic before, and must not be saved anew.
        let topic = self.writer.survey.topic.ask(&all[0].place.0).await?;
        if topic.is_none_or(|topic| all.iter().any(|progress| progress.partition.topic != topic.id)) {
            return Err(Outage::stale("the topic was deleted"));
        }
        if !self.writer.serves(&record) {
            return Err(Outage::stale("the channel has moved to another pool"));
        }
        let channel = self.writer.servable(&record)?;
        Ok((record, channel))
    }
}
