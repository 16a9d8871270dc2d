//! Reads every file through before anything is sent, and says what is wrong with each.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bson::RawDocument;
use hvdf_common::ChannelName;
use hvdf_formats::stream::Survey;
use hvdf_formats::{Format, ReadOptions, Timestamp};
use indicatif::ProgressBar;

use super::args::{Target, with_flags};
use super::input::{self, Input};
use super::progress_bar;
use super::tally::{Tally, counted};

/// A file that has been read through.
pub(super) struct Checked<'a> {
    pub(super) name: String,
    pub(super) format: Format,
    pub(super) survey: Survey,
    input: Input<'a>,
}

pub(super) struct FileSample<'a> {
    /// Without an id.
    pub(super) document: &'a RawDocument,
    pub(super) ts: Timestamp,
    pub(super) measurement: Option<&'a str>,
    pub(super) line: Option<u64>,
}

impl Checked<'_> {
    /// Reads the file once more.
    pub(super) fn for_each_sample(
        &self,
        bar: &ProgressBar,
        mut take: impl FnMut(FileSample) -> Result<()>,
    ) -> Result<()> {
        /// Where the time lies in a parsed sample: what comes before is an empty id.
        const TS_ELEMENT: usize = 21;
        let mut bytes = Vec::new();
        let mut rejects = 0;
        for parsed in self.survey.samples(self.input.open(bar)?)? {
            let parsed = parsed?;
            rejects += parsed.rejects.len() as u64;
            ensure!(rejects <= self.survey.rejects, "the file has changed since it was checked");
            for sample in &parsed.samples {
                let fields = &parsed.bytes[sample.range.clone()][TS_ELEMENT..];
                bytes.clear();
                bytes.extend_from_slice(&(fields.len() as u32 + 4).to_le_bytes());
                bytes.extend_from_slice(fields);
                let document = RawDocument::from_bytes(&bytes)?;
                let ts = Timestamp::new(document.get_i64("ts")?)?;
                take(FileSample { document, ts, measurement: parsed.measurement(sample), line: sample.line })?;
            }
        }
        Ok(())
    }

    /// Points out what looks wrong about the file, whose samples are in `tally`.
    pub(super) fn print_notes(&self, tally: &Tally) {
        let charset = self.survey.guessed_charset();
        let charset =
            charset.map(|name| format!("it is not UTF-8, and was read as {name}; charset names another encoding"));
        for note in self.survey.notes.iter().cloned().chain(charset).chain(tally.note(self.format)) {
            eprintln!("{}: note: {}", self.name, with_flags(&note));
        }
    }
}

/// The files that can be read. What is wrong with any of them is reported.
pub(super) fn all<'a>(
    paths: &'a [PathBuf],
    target: Option<&Target>,
    options: &ReadOptions,
    names_format: bool,
) -> Vec<Checked<'a>> {
    let mut files = Vec::new();
    for path in paths {
        match one(path, target, options.clone(), names_format) {
            Ok(file) => files.push(file),
            Err(error) => eprintln!("{}: {}", input::name(path), with_flags(&format!("{error:#}"))),
        }
    }
    for Checked { name, survey, .. } in &files {
        survey.first_faults.iter().for_each(|fault| eprintln!("{name}: {}", with_flags(&fault.to_string())));
        if let unlisted @ 1.. = survey.rejects - survey.first_faults.len() as u64 {
            eprintln!("{name}: and {}", counted(unlisted, "more bad row"));
        }
    }
    files
}

/// Fails with `refusal` unless all the `named` files could be read, and have no bad rows or may skip them.
pub(super) fn ensure_loadable(files: &[Checked], named: usize, skips_bad_rows: bool, refusal: &str) -> Result<()> {
    let good: u64 = files.iter().map(|file| file.survey.samples).sum();
    let bad: u64 = files.iter().map(|file| file.survey.rejects).sum();
    ensure!(files.len() == named && (bad == 0 || good > 0), "{refusal}");
    if bad > 0 && !skips_bad_rows {
        bail!("{refusal}, because of {}; --skip-bad-rows loads the other {good}", counted(bad, "bad row"));
    }
    Ok(())
}

fn one<'a>(
    path: &'a Path,
    target: Option<&Target>,
    mut options: ReadOptions,
    names_format: bool,
) -> Result<Checked<'a>> {
    let (name, input) = (input::name(path), Input::new(path)?);
    if !names_format {
        options.set_format(input.format()?);
    }
    let format = options.format();
    let has_channel = target.is_none_or(|target| target.channel.is_some());
    ensure!(has_channel || format == Format::LineProtocol, "name a channel for it, as FEED/CHANNEL");
    let bar = progress_bar(format!("checking {name}"), "{bytes}/{total_bytes}")?;
    let survey = Survey::take(|| input.open(&bar), &options)?;
    target.map_or(Ok(()), |target| check_measurements(&survey.measurements, target))?;
    Ok(Checked { name, format, survey, input })
}

fn check_measurements(measurements: &[String], target: &Target) -> Result<()> {
    match (&target.channel, measurements) {
        (Some(_), [one, other, ..]) => {
            let feed = &target.feed;
            bail!("its measurements, such as {one:?} and {other:?}, would be mixed; {feed} alone makes each a channel")
        }
        (Some(_), _) => Ok(()),
        (None, _) => measurements
            .iter()
            .try_for_each(|name| ChannelName::new(name).map(drop).context("a measurement cannot be a channel")),
    }
}
