//! The targets, each beside what was measured. A target whose cases have not run has no row.

use super::{Figure, Report, median, millis};
use crate::databases::Database;
use crate::lines::Sources;
use crate::operations::OperationTime;
use crate::options::Options;
use crate::questions::Question;

/// A rate, the rate that it is compared with, and the least ratio.
const RATES: [(Figure, Figure, f64); 6] = [
    (Figure::Packed, Figure::Limit, 2.5),
    (Figure::RollupColumns, Figure::Limit, 3.0),
    (Figure::PackedDirect, Figure::Connector, 4.0),
    (Figure::PackedTenfold, Figure::PackedShort, 0.8),
    (Figure::ConversionToPacked, Figure::Limit, 0.5),
    (Figure::ConversionToRaw, Figure::Limit, 0.5),
];
/// The least ratio to the fastest database's rate.
const LINE_RATES: [(Sources, f64); 2] = [(Sources::Few, 2.0), (Sources::Many, 1.5)];
/// The most bytes a sample.
const SPACES: [(Figure, f64); 3] =
    [(Figure::Lines(Sources::Few), 4.5), (Figure::Lines(Sources::Many), 8.0), (Figure::PackedSingle, 10.0)];
/// A read may take this many times the fastest database's time, or else be this quick.
const READ_RATIO: f64 = 2.0;
const QUICK_READ_MS: f64 = 5.0;
const READ_DURING_LOAD_RATIO: f64 = 3.0;
/// An aggregate may take this many times as long as `mean` over the same samples.
const OPERATION_RATIO: f64 = 3.0;
const P99_MS: f64 = 250.0;
const MEMORY_FIGURES: [Figure; 3] = [Figure::PackedTenfold, Figure::Lines(Sources::Million), Figure::Trickle];
const INGEST_AND_QUERY_MIB: f64 = 128.0;
const DEFAULT_WRITER_BUDGET_MIB: f64 = 256.0;

struct Verdict {
    case: String,
    target: String,
    measured: String,
    is_met: bool,
}

impl Report {
    pub(super) fn print_targets(&self, options: &Options) {
        let mut verdicts = Vec::new();
        verdicts.extend(LINE_RATES.map(|(sources, least)| self.judge_line_rate(sources, least)));
        verdicts.extend(RATES.map(|(figure, base, least)| self.judge_rate(figure, base, least)));
        verdicts.extend(SPACES.map(|(figure, most)| self.judge_space(figure, most)));
        for sources in [Sources::Few, Sources::Many] {
            verdicts.extend(Question::DASHBOARD.map(|question| self.judge_read(sources, question)));
            verdicts.extend(Question::DASHBOARD.map(|question| self.judge_read_during_load(sources, question)));
        }
        verdicts.extend(self.operations.iter().map(judge_operation).map(Some));
        verdicts.push(self.judge_latency());
        for figure in MEMORY_FIGURES {
            verdicts.push(self.judge_memory(figure, "ingest", INGEST_AND_QUERY_MIB));
            verdicts.push(self.judge_memory(figure, "writer", writer_budget_mib(options)));
            verdicts.push(self.judge_memory(figure, "query", INGEST_AND_QUERY_MIB));
        }
        if verdicts.iter().any(Option::is_some) {
            println!("\n| case | target | measured | met |\n| --- | --- | --- | --- |");
        }
        for Verdict { case, target, measured, is_met } in verdicts.into_iter().flatten() {
            println!("| {case} | {target} | {measured} | {} |", if is_met { "yes" } else { "**no**" });
        }
    }

    fn judge_line_rate(&self, sources: Sources, least: f64) -> Option<Verdict> {
        let figure = Figure::Lines(sources);
        let ratio = self.median_of_passes(figure, |pass| {
            let fastest = Figure::Database(sources, self.fastest_writes(sources, pass)?);
            Some(self.rate(figure, pass)? / self.rate(fastest, pass)?)
        })?;
        Some(Verdict {
            case: figure.label(),
            target: format!("{least} × the fastest database"),
            measured: format!("{ratio:.2} ×"),
            is_met: ratio >= least,
        })
    }

    fn judge_rate(&self, figure: Figure, base: Figure, least: f64) -> Option<Verdict> {
        let ratio = self.rate_ratio(figure, base)?;
        Some(Verdict {
            case: figure.label(),
            target: format!("{least} × {}", base.label()),
            measured: format!("{ratio:.2} ×"),
            is_met: ratio >= least,
        })
    }

    fn judge_space(&self, figure: Figure, most: f64) -> Option<Verdict> {
        let in_use = |figure| median(self.spaces.get(&figure)?.iter().map(|space| space.in_use));
        let bytes = in_use(figure)?;
        let mut measured = format!("{bytes:.2}");
        if let Figure::Lines(sources) = figure
            && let Some(theirs) = in_use(Figure::Database(sources, Database::VictoriaMetrics))
        {
            measured += &format!("; VictoriaMetrics {theirs:.2}");
        }
        let target = format!("at most {most} bytes a sample in use");
        Some(Verdict { case: figure.label(), target, measured, is_met: bytes <= most })
    }

    fn judge_read(&self, sources: Sources, question: Question) -> Option<Verdict> {
        let figure = Figure::Lines(sources);
        let millis = self.median_read_millis(figure, question)?;
        let ratio = self.median_of_passes(figure, |pass| {
            let fastest = Figure::Database(sources, self.fastest_read(sources, question, pass)?);
            Some(self.read_millis(figure, question, pass)? / self.read_millis(fastest, question, pass)?)
        })?;
        Some(Verdict {
            case: format!("{}, {}", question.label(), sources.label()),
            target: format!("at most {READ_RATIO} × the fastest database's time, or {QUICK_READ_MS} ms"),
            measured: format!("{ratio:.2} ×, {millis:.1} ms"),
            is_met: ratio <= READ_RATIO || millis <= QUICK_READ_MS,
        })
    }

    fn judge_read_during_load(&self, sources: Sources, question: Question) -> Option<Verdict> {
        let figure = Figure::DuringLoad(sources);
        let millis = self.median_read_millis(figure, question)?;
        let ratio = self.median_of_passes(figure, |pass| {
            Some(self.read_millis(figure, question, pass)? / self.read_millis(Figure::Lines(sources), question, pass)?)
        })?;
        Some(Verdict {
            case: format!("{}, {}, during a load", question.label(), sources.label()),
            target: format!("at most {READ_DURING_LOAD_RATIO} × its time at rest"),
            measured: format!("{ratio:.2} ×, {millis:.1} ms"),
            is_met: ratio <= READ_DURING_LOAD_RATIO,
        })
    }

    fn judge_latency(&self) -> Option<Verdict> {
        let p99 = median(self.p99_millis(Figure::PackedLatency))?;
        Some(Verdict {
            case: format!("POST to readable at {}", Figure::PackedLatency.label()),
            target: format!("p99 under {P99_MS} ms"),
            measured: format!("{p99:.0} ms"),
            is_met: p99 < P99_MS,
        })
    }

    fn judge_memory(&self, figure: Figure, process: &str, most_mib: f64) -> Option<Verdict> {
        let peak_mib = self.highest_peak_mib(figure, process)?;
        Some(Verdict {
            case: figure.label(),
            target: format!("{process} under {most_mib} MiB"),
            measured: format!("{peak_mib:.0} MiB"),
            is_met: peak_mib < most_mib,
        })
    }
}

fn writer_budget_mib(options: &Options) -> f64 {
    let budget = |setting: &String| setting.strip_prefix("writer.memory_budget_mib=")?.parse().ok();
    options.set.iter().rev().find_map(budget).unwrap_or(DEFAULT_WRITER_BUDGET_MIB)
}

fn judge_operation(operation: &OperationTime) -> Verdict {
    let ratio = operation.time.div_duration_f64(operation.mean_time);
    Verdict {
        case: format!("{}, `{}`", operation.sources.label(), operation.parameters),
        target: format!("{OPERATION_RATIO} × `mean`"),
        measured: format!("{ratio:.2} ×, {:.1} ms", millis(&operation.time)),
        is_met: ratio <= OPERATION_RATIO,
    }
}
