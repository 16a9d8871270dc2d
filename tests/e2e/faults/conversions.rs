//! Converts the packed channel to raw and back, and changes its slicing and that of the rollups, while writers are stopped.

use bson::{Document, doc};

use super::pipeline::{PACKED, RAW, ROLLUP, config};
use super::reader::Reader;
use crate::harness::*;

pub(super) struct Conversions<'a> {
    bed: &'a Bed,
    ingest: Http,
    /// How many of each channel have been begun.
    count: i64,
}

impl<'a> Conversions<'a> {
    pub(super) fn new(bed: &'a Bed, ingest: Http) -> Self {
        Self { bed, ingest, count: 0 }
    }

    pub(super) fn run_with_kills(&mut self, writers: &mut [Hvdf; 2], reader: &Reader) {
        self.prepare();
        let mut killed: Option<usize> = None;
        for failpoint in ["conversion-before-copy", "conversion-after-copy", "conversion-before-drop"] {
            // The failpoint is set before the next writer can take over.
            let mut take_over =
                Some(|| if killed.is_some() { self.bed.end_task_leases() } else { self.convert_samples() });
            let stopped = self.bed.stop_writer_at(failpoint, Stop::Kill, &writers.each_ref(), || {
                take_over.take().into_iter().for_each(|take_over| take_over());
            });
            writers[stopped].restart();
            killed = Some(stopped);
        }
        reader.await_reads();
        self.bed.end_task_leases();
        self.convert_rollups();
    }

    pub(super) fn run_with_freeze(&mut self, writers: &[Hvdf; 2], reader: &Reader) {
        self.prepare();
        let frozen = self.bed.stop_writer_at("conversion-before-copy", Stop::Freeze, &writers.each_ref(), || {
            self.convert_samples();
        });
        reader.await_reads();
        self.bed.end_task_leases();
        let is_copied = doc! {"copy_progress.boundary": {"$lt": 0}};
        eventually("the other writer to copy everything", || self.find_entry(is_copied.clone()));
        writers[frozen].signal(Signal::CONT);
        reader.await_reads();
        self.convert_rollups();
    }

    pub(super) fn await_end(&self) {
        let is_converted = doc! {"conversion": {"$ne": null}};
        eventually("the conversions to end", || self.find_entry(is_converted.clone()).is_none().then_some(()));
    }

    fn prepare(&mut self) {
        self.await_end();
        self.count += 1;
    }

    fn convert_samples(&self) {
        self.convert(PACKED, if self.count % 2 == 1 { RAW } else { PACKED });
    }

    fn convert_rollups(&self) {
        self.convert(ROLLUP, ROLLUP);
    }

    /// The slices' lengths go round, from the first one of 5 periods.
    fn convert(&self, channel: &str, storage: &str) {
        let config = config(storage, [5, 2, 7][self.count as usize % 3]);
        let path = self.bed.path(&format!("{channel}/config?convert=true"));
        eventually("ingest to take the configuration", || {
            self.ingest
                .request("PUT", &path)
                .body(config.to_string())
                .try_call()
                .ok()
                .filter(|reply| reply.status == 204)
        });
    }

    fn find_entry(&self, filter: Document) -> Option<Document> {
        block_on(self.bed.metadata_db().collection("channels").find_one(filter)).unwrap()
    }
}
