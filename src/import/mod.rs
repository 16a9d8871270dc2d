//! `hvdf import`: loads files of any size through ingest, in constant memory.
//!
//! Every file is read through before any is loaded. So a bad row stops the import while nothing is stored, and the
//! order of day and month or the decimal mark is decided by the whole file. Results go to standard output, and
//! everything else to standard error.

mod args;
mod client;
mod input;
mod loader;
mod tally;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bson::RawDocument;
use hvdf_common::ChannelName;
use hvdf_formats::stream::Survey;
use hvdf_formats::{DOLLAR_KEY_PARENTS, Format, ReadOptions, Timestamp, json};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) use args::Args;
use args::{Target, with_flags};
pub(crate) use client::{Client, Destination, ServerArgs};
use input::Input;
pub(crate) use loader::Loader;
use tally::{MixedColumns, Tally, counted};

/// A file that has been read through.
struct Checked<'a> {
    name: String,
    input: Input<'a>,
    survey: Survey,
    is_table: bool,
}

pub(crate) fn run(mut args: Args) -> Result<()> {
    let options = args.reading.options().map_err(|fault| anyhow!(with_flags(&fault.to_string())))?;
    if args.files.is_empty() {
        ensure!(!std::io::stdin().is_terminal(), "name a file, or pipe one to standard input");
        args.files.push(PathBuf::from("-"));
    }
    let mut client = Client::new(&args.server)?;
    let files = check_all(&args, &options)?;
    let mut total = Tally::default();
    let mut has_dead_letters = false;
    for (index, file) in files.iter().enumerate() {
        let bar = progress_bar(format!("loading {}", file.name), "{bytes}/{total_bytes}")?;
        let mut loader = Loader::new(&mut client, args.target.feed.as_str(), &file.name, &bar);
        loader.skips_refused = args.skip_bad_rows;
        let outcome = load(file, &args.target, &mut loader, &bar);
        bar.finish_and_clear();
        let notes = outcome.map_err(|error| interrupted(&error, &loader, &files[index..]))?;
        report(file, &loader, notes);
        total.merge(loader.loaded);
        has_dead_letters |= loader.has_dead_letters;
    }
    if files.len() > 1 {
        println!("in all: {total}");
    }
    ensure!(!has_dead_letters, "some of those samples are in the channel's dead letters; the others are stored");
    Ok(())
}

/// A bar on standard error, drawn only on a terminal. `amount` is the template of its figures.
pub(crate) fn progress_bar(message: String, amount: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{{msg}} {{wide_bar}} {amount}, {{eta}} left"))?;
    Ok(ProgressBar::new(0).with_style(style).with_message(message).with_finish(ProgressFinish::AndClear))
}

/// Reports what is wrong with each file, and fails unless all can be loaded.
fn check_all<'a>(args: &'a Args, options: &ReadOptions) -> Result<Vec<Checked<'a>>> {
    let mut files = Vec::new();
    for path in &args.files {
        match check(path, args, options.clone()) {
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
    let good: u64 = files.iter().map(|file| file.survey.samples).sum();
    let bad: u64 = files.iter().map(|file| file.survey.rejects).sum();
    ensure!(files.len() == args.files.len() && (bad == 0 || good > 0), "nothing was loaded");
    if bad > 0 && !args.skip_bad_rows {
        bail!("nothing was loaded, because of {}; --skip-bad-rows loads the other {good}", counted(bad, "bad row"));
    }
    Ok(files)
}

fn check<'a>(path: &'a Path, args: &Args, mut options: ReadOptions) -> Result<Checked<'a>> {
    let (name, input) = (input::name(path), Input::new(path)?);
    if args.reading.format.is_none() {
        options.set_format(input.format()?);
    }
    let format = options.format();
    ensure!(args.target.channel.is_some() || format == Format::LineProtocol, "name a channel for it, as FEED/CHANNEL");
    let bar = progress_bar(format!("checking {name}"), "{bytes}/{total_bytes}")?;
    let survey = Survey::take(|| input.open(&bar), &options)?;
    match (&args.target.channel, &survey.measurements[..]) {
        (Some(_), [one, other, ..]) => {
            let feed = &args.target.feed;
            bail!("its measurements, such as {one:?} and {other:?}, would be mixed; {feed} alone makes each a channel")
        }
        (Some(_), _) => {}
        (None, measurements) => {
            for measurement in measurements {
                ChannelName::new(measurement).context("a measurement cannot be a channel")?;
            }
        }
    }
    Ok(Checked { name, input, survey, is_table: matches!(format, Format::Csv | Format::Tsv) })
}

/// Loads one file, and returns what is notable about its columns.
fn load(file: &Checked, target: &Target, loader: &mut Loader, bar: &ProgressBar) -> Result<Vec<String>> {
    /// Where the time lies in a parsed sample: what comes before is an empty id, which is not sent.
    const TS_ELEMENT: usize = 21;
    let mut columns = MixedColumns::default();
    let (mut bytes, mut text) = (Vec::new(), Vec::new());
    let mut rejects = 0;
    for parsed in file.survey.samples(file.input.open(bar)?)? {
        let parsed = parsed?;
        rejects += parsed.rejects.len() as u64;
        ensure!(rejects <= file.survey.rejects, "the file has changed since it was checked");
        for sample in &parsed.samples {
            let fields = &parsed.bytes[sample.range.clone()][TS_ELEMENT..];
            bytes.clear();
            bytes.extend_from_slice(&(fields.len() as u32 + 4).to_le_bytes());
            bytes.extend_from_slice(fields);
            let document = RawDocument::from_bytes(&bytes)?;
            text.clear();
            json::write_document(document, &mut text)?;
            if file.is_table {
                columns.add(document, sample.line.unwrap_or_default());
            }
            let channel = target.channel.as_ref().map(ChannelName::as_str).or(parsed.measurement(sample));
            let destination = Destination {
                channel: channel.unwrap_or_default().to_owned(),
                has_dollar_keys: text.contains(&b'$') && has_dollar_keys(document),
            };
            loader.add(destination, &text, Timestamp::new(document.get_i64("ts")?)?, sample.line)?;
        }
    }
    loader.flush()?;
    Ok(columns.notes().collect())
}

fn has_dollar_keys(sample: &RawDocument) -> bool {
    let parents = DOLLAR_KEY_PARENTS.iter().filter_map(|name| sample.get_document(name).ok());
    parents.flatten().flatten().any(|(key, _)| key.as_str().starts_with('$'))
}

fn report(file: &Checked, loader: &Loader, mut notes: Vec<String>) {
    let name = &file.name;
    match file.survey.rejects + loader.skipped {
        0 => println!("{name}: loaded {}", loader.loaded),
        skipped => println!("{name}: loaded {}; skipped {}", loader.loaded, counted(skipped, "bad row")),
    }
    if let Some(charset) = file.survey.guessed_charset() {
        notes.push(format!("it is not UTF-8, and was read as {charset}; --charset names another encoding"));
    }
    if loader.loaded.has_an_end_in_january_1970() {
        let fix = "if they are seconds, delete these samples and import it with --precision s";
        notes.push(format!("it has times in January 1970, which may be in another unit: {fix}"));
    }
    notes.iter().for_each(|note| eprintln!("{name}: note: {note}"));
}

/// Says how far the import came. `unfinished` begins with the file that failed.
fn interrupted(error: &anyhow::Error, loader: &Loader, unfinished: &[Checked]) -> anyhow::Error {
    let name = &unfinished[0].name;
    let state = match (loader.loaded.samples, loader.pending_from_line) {
        (0, _) => format!("No sample of {name} is known to be loaded"),
        (count, Some(line)) => format!("{name} is loaded up to line {line}, with {}", counted(count, "sample")),
        (count, None) => format!("{name} is loaded in part, with {}", counted(count, "sample")),
    };
    let later: Vec<&str> = unfinished[1..].iter().map(|file| file.name.as_str()).collect();
    let later = if later.is_empty() { String::new() } else { format!(" Not loaded: {}.", later.join(", ")) };
    anyhow!("{name}: {error:#}\n{state}.{later} The same command can be run again: nothing is stored twice.")
}
