//! Stops a running writer at an exact step of its packer, and has another do its work.
//!
//! Nothing here waits for a packer's own time: the upkeep is run on request, and leases are ended by hand.

use std::collections::HashSet;
use std::thread::JoinHandle;

use bson::oid::ObjectId;
use bson::{Document, doc};
use futures_util::TryStreamExt;
use mongodb::Collection;

use super::{Bed, Call, Hvdf, Launch, Stop, block_on, eventually};

/// The steps of a commit, and then those of a sweep.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum PackerStep {
    BeforeBlocks,
    BeforeCommit,
    AfterCommit,
    BeforeRemovingFresh,
    BeforeRemovingDeletes,
    SweepBeforeCommit,
    SweepAfterCommit,
}

impl PackerStep {
    pub(crate) const ALL: [Self; 7] = [
        Self::BeforeBlocks,
        Self::BeforeCommit,
        Self::AfterCommit,
        Self::BeforeRemovingFresh,
        Self::BeforeRemovingDeletes,
        Self::SweepBeforeCommit,
        Self::SweepAfterCommit,
    ];

    fn failpoint(self) -> &'static str {
        match self {
            Self::BeforeBlocks => "pack-before-blocks",
            Self::BeforeCommit => "pack-before-commit",
            Self::AfterCommit => "pack-after-commit",
            Self::BeforeRemovingFresh => "pack-before-removing-fresh",
            Self::BeforeRemovingDeletes => "pack-before-removing-deletes",
            Self::SweepBeforeCommit => "sweep-before-commit",
            Self::SweepAfterCommit => "sweep-after-commit",
        }
    }
}

/// The packers of one channel.
pub(crate) struct Packers<'a> {
    bed: &'a Bed,
    channel: &'a str,
}

impl<'a> Packers<'a> {
    pub(crate) fn of(bed: &'a Bed, channel: &'a str) -> Self {
        Self { bed, channel }
    }

    /// A writer that [`stop_at`](Self::stop_at) can stop.
    pub(crate) fn writer(&self) -> Launch {
        self.bed.stoppable_writer()
    }

    /// Has `writers[0]` pack until a failpoint fires, and answers the index of the writer that has stopped: another may
    /// get there first on its own schedule. `make_work` runs before each try, since a commit needs samples or a delete.
    #[track_caller]
    pub(crate) fn stop_at(
        &self,
        step: PackerStep,
        stop: Stop,
        writers: &[&Hvdf],
        mut make_work: impl FnMut(),
    ) -> usize {
        let mut upkeep = None;
        self.bed.stop_writer_at(step.failpoint(), stop, writers, || {
            if upkeep.as_ref().is_none_or(JoinHandle::is_finished) {
                make_work();
                if matches!(step, PackerStep::SweepBeforeCommit | PackerStep::SweepAfterCommit) {
                    self.add_unlisted_run();
                }
                upkeep = Some(self.start_upkeep(writers[0]));
            }
        })
    }

    /// Has a writer pack and sweep all that is unfinished now. More may arrive meanwhile.
    #[track_caller]
    pub(crate) fn finish_work(&self, writer: &Hvdf) {
        let work = self.unfinished();
        eventually("a packer to finish the work", || {
            self.start_upkeep(writer).join().unwrap();
            self.unfinished().is_disjoint(&work).then_some(())
        });
    }

    /// The ids of the fresh blocks, of the recent deletes, and of the documents of runs that no manifest lists.
    fn unfinished(&self) -> HashSet<String> {
        let mut unfinished = HashSet::new();
        for slice in self.slices() {
            let find = slice.find(doc! {}).projection(doc! {"runs.id": 1});
            let documents: Vec<Document> = block_on(async { find.await?.try_collect().await }).unwrap();
            let runs = documents.iter().filter_map(|document| document.get_array("runs").ok()).flatten();
            let listed: HashSet<String> =
                runs.map(|run| run.as_document().unwrap().get_object_id("id").unwrap().to_hex()).collect();
            for id in documents.iter().map(|document| document.get_str("_id").unwrap()) {
                let is_unfinished = match id.split(':').collect::<Vec<_>>()[..] {
                    ["fresh" | "just-deleted", _] => true,
                    ["run", run, _] => !listed.contains(run),
                    _ => false,
                };
                if is_unfinished {
                    unfinished.insert(id.to_owned());
                }
            }
        }
        unfinished
    }

    /// The request has a thread of its own, since a frozen writer does not answer.
    fn start_upkeep(&self, writer: &Hvdf) -> JoinHandle<()> {
        self.end_leases();
        let path = format!("/tasks/run-task?feed={}&channel={}&task=storage_upkeep", self.bed.feed, self.channel);
        let request = writer.admin.request("POST", &path);
        std::thread::spawn(|| drop(request.try_call()))
    }

    fn end_leases(&self) {
        for slice in self.slices() {
            block_on(slice.delete_one(doc! {"_id": "packer", "$expr": {"$gt": ["$until", "$$NOW"]}})).unwrap();
        }
        self.bed.end_task_leases();
    }

    /// What a packer leaves when it dies before its commit.
    fn add_unlisted_run(&self) {
        if let Some(newest) = self.slices().last() {
            block_on(newest.insert_one(doc! {"_id": format!("run:{}:0000", ObjectId::new())})).unwrap();
        }
    }

    fn slices(&self) -> Vec<Collection<Document>> {
        self.bed.slices(self.channel).iter().map(|name| self.bed.feed_db().collection(name)).collect()
    }
}
