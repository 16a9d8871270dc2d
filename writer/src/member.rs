//! One run of a partition, in the form in which its own task or a sibling's can store its records.

use std::sync::Arc;
use std::time::Instant;

use hvdf_common::Outage;
use tokio::sync::{Mutex, MutexGuard};

use crate::batch::Pace;
use crate::consume::Inbox;
use crate::progress::Progress;
use crate::report::Status;
use crate::stall::Stall;

pub(crate) struct Member {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) status: Arc<Status>,
    /// Locked for the length of a round. Once it is an error, the run is over.
    course: Mutex<Result<Course, Stall>>,
}

/// Where a run stands.
pub(crate) struct Course {
    pub(crate) progress: Progress,
    pub(crate) pace: Pace,
    /// When the next batch may begin, where the last round was a busy one.
    pub(crate) rests_until: Option<Instant>,
    /// A run stores its first batch alone, so that a partition that cannot store fails its siblings once at most.
    pub(crate) has_stored: bool,
}

/// A member that has given its course to a round. Records leave its inbox meanwhile, so unless the round hands the
/// course back, the run is over: also after a panic, or where the round is dropped.
pub(crate) struct Seat<'a> {
    pub(crate) member: &'a Member,
    course: MutexGuard<'a, Result<Course, Stall>>,
}

impl Member {
    pub(crate) fn new(inbox: Arc<Inbox>, status: Arc<Status>, progress: Progress, pace: Pace) -> Arc<Self> {
        let course = Course { progress, pace, rests_until: None, has_stored: false };
        Arc::new(Self { inbox, status, course: Mutex::new(Ok(course)) })
    }

    /// Looks at the course, once no round has it.
    pub(crate) async fn read<T>(&self, look: impl FnOnce(&Course) -> T) -> Result<T, Stall> {
        self.course.lock().await.as_ref().map(look).map_err(Stall::clone)
    }

    /// Takes the course for a round, if the run goes on and `is_wanted` says so.
    pub(crate) async fn seat(&self, is_wanted: impl FnOnce(&Course) -> bool) -> Option<(Seat<'_>, Course)> {
        let mut course = self.course.lock().await;
        course.as_ref().ok().filter(|course| is_wanted(course))?;
        let taken = std::mem::replace(&mut *course, Err(Outage::stale("its round was cut short").into()));
        Some((Seat { member: self, course }, taken.ok()?))
    }

    /// Ends the run, once no round has it.
    pub(crate) async fn leave(&self) {
        *self.course.lock().await = Err(Outage::stale("the partition was given up").into());
    }
}

impl Course {
    /// Whether its next batch may share a round with those of its siblings.
    pub(crate) fn joins(&self) -> bool {
        self.pace.joins && self.has_stored
    }
}

impl Seat<'_> {
    pub(crate) fn hand_back(mut self, course: Result<Course, Stall>) {
        *self.course = course;
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        if self.course.is_err() {
            // Its own task may be waiting for records.
            self.member.inbox.nudge();
        }
    }
}
