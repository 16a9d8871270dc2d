//! Line protocol into a packed channel: its rate, its space once packed, and its reads at rest and during a load.

use std::time::Duration;

use crate::load::Pace;
use crate::options::{Case, Options};
use crate::query::Query;
use crate::questions::Question;
use crate::report::{Figure, Report};
use crate::rig::{Rig, Storage};
use crate::workload::{BATCH_SAMPLES, Format, HOUR_MS, Shape, Workload};
use crate::{Bench, packed, reads};

const SAMPLES_FACTOR: usize = 4;
/// A million sources send only four hours of samples, and each asking ends an hour earlier.
const MILLION_ASKINGS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sources {
    Few,
    Many,
    /// As many as `--samples`.
    Million,
}

impl Sources {
    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Few => "100 sources",
            Self::Many => "10,000 sources",
            Self::Million => "as many sources as `--samples`",
        }
    }
}

/// The bodies of one case, for hvdf and for the databases.
pub(crate) struct Lines {
    pub(crate) sources: Sources,
    pub(crate) workload: Workload,
    /// The batches that are timed.
    pub(crate) batches: usize,
    /// Whether the workload has as many batches again, for the reads during a load.
    has_later_batches: bool,
}

impl Lines {
    pub(crate) fn generate(options: &Options, sources: Sources) -> Self {
        let samples = options.batches() * BATCH_SAMPLES;
        let shape = match sources {
            Sources::Few => Shape::FEW_SOURCES,
            Sources::Many => Shape::MANY_SOURCES,
            Sources::Million => Shape { sources: samples, tick_ms: HOUR_MS },
        };
        // The reads are about whole hours, which later samples must not fall into.
        let batches = (samples * SAMPLES_FACTOR).max(shape.samples_an_hour()).div_ceil(Format::Lines.batch_samples());
        let has_later_batches = sources != Sources::Million && options.wants(Case::ReadsDuringLoad);
        let workload = Workload::generate(shape, Format::Lines, if has_later_batches { batches * 2 } else { batches });
        Self { sources, workload, batches, has_later_batches }
    }

    /// The samples that the load leaves, with those of the first batch.
    pub(crate) fn loaded_samples(&self) -> usize {
        self.workload.samples(self.batches + 1)
    }

    pub(crate) fn measure(&self, bench: &Bench, report: &mut Report) {
        let figure = Figure::Lines(self.sources);
        let rig = Rig::with_workload(bench, Storage::Packed, &self.workload);
        let meter = rig.meter();
        rig.post(self.batches);
        report.add(figure, packed::finish(&rig, meter, self.workload.samples(self.batches)));
        report.add_space(figure, packed::space(&rig, self.loaded_samples()));

        let (questions, askings): (&[Question], _) = match self.sources {
            Sources::Few | Sources::Many => (&Question::DASHBOARD, reads::ASKINGS),
            Sources::Million => (&[Question::OneSource, Question::OverallMean], MILLION_ASKINGS),
        };
        let query = Query::start(bench, &rig.bed, Format::Lines);
        report.add_reads(figure, reads::at_rest(&query, &self.workload, self.loaded_samples(), questions, askings));
        report.add_query_peak(figure, query.peak_mib());
        drop(query);
        if self.has_later_batches {
            self.read_during_load(&rig, report.last_rate(figure) / 2.0, report);
        }
    }

    /// The query process is new, as it was at rest, so that neither set of reads finds the other's blocks in a cache.
    fn read_during_load(&self, rig: &Rig, samples_a_second: f64, report: &mut Report) {
        let figure = Figure::DuringLoad(self.sources);
        let bodies = &self.workload.bodies(self.batches * 2)[self.batches..];
        let samples = self.workload.samples(self.batches);
        let duration = Duration::from_secs_f64(samples as f64 / samples_a_second);
        let query = Query::start(rig.bench, &rig.bed, Format::Lines);
        let meter = rig.meter();
        let mut run = None;
        let times = reads::during(&query, &self.workload, self.loaded_samples(), duration, || {
            rig.post_bodies(bodies, Pace::Every(duration / self.batches as u32));
            rig.await_stored(self.loaded_samples() + samples);
            run = Some(meter.stop(samples));
        });
        rig.check(self.loaded_samples() + samples);
        report.add(figure, run.unwrap());
        report.add_reads(figure, times);
        report.add_query_peak(figure, query.peak_mib());
    }
}
