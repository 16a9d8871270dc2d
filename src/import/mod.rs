//! `hvdf import`: loads files of any size through ingest, in constant memory.
//!
//! Every file is read through before any is loaded. So a bad row stops the import while nothing is stored, and the
//! order of day and month or the decimal mark is decided by the whole file. Results go to standard output, and
//! everything else to standard error.

mod args;
mod check;
mod client;
mod input;
mod loader;
mod preview;
mod tally;

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use bson::RawDocument;
use hvdf_common::ChannelName;
use hvdf_formats::{DOLLAR_KEY_PARENTS, json};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) use args::Args;
use args::{Target, with_flags};
use check::Checked;
pub(crate) use client::{Client, Destination, ServerArgs};
pub(crate) use loader::Loader;
use tally::{Tally, counted};

pub(crate) fn run(args: Args) -> Result<()> {
    let options = args.reading.options().map_err(|fault| anyhow!(with_flags(&fault.to_string())))?;
    let (target, mut paths) = args.target_and_files()?;
    if paths.is_empty() {
        ensure!(!std::io::stdin().is_terminal(), "name a file, or pipe one to standard input");
        paths.push(PathBuf::from("-"));
    }
    let mut client = Client::new(&args.server)?;
    let files = check::all(&paths, target.as_ref(), &options, args.reading.format.is_some());
    match target.filter(|_| !args.dry_run) {
        Some(target) => {
            check::ensure_loadable(&files, paths.len(), args.skip_bad_rows, "nothing was loaded")?;
            load_all(&files, &target, &mut client, &args)
        }
        None => {
            files.iter().try_for_each(preview::show)?;
            check::ensure_loadable(&files, paths.len(), args.skip_bad_rows, "nothing would be loaded")
        }
    }
}

fn load_all(files: &[Checked], target: &Target, client: &mut Client, args: &Args) -> Result<()> {
    let label = args.again.clone().map(|label| label.unwrap_or_else(new_label));
    let mut total = Tally::default();
    let mut repeated = 0;
    let mut has_dead_letters = false;
    for (index, file) in files.iter().enumerate() {
        let bar = progress_bar(format!("loading {}", file.name), "{bytes}/{total_bytes}")?;
        let mut loader = Loader::new(client, target.feed.as_str(), &file.name, &bar);
        loader.skips_refused = args.skip_bad_rows;
        label.iter().for_each(|label| loader.set_label(label));
        let outcome = load(file, target, &mut loader, &bar);
        bar.finish_and_clear();
        outcome.map_err(|error| interrupted(&error, &loader, &files[index..], label.as_deref()))?;
        report(file, &loader);
        total.merge(loader.loaded);
        repeated += loader.repeated;
        has_dead_letters |= loader.has_dead_letters;
    }
    if files.len() > 1 {
        println!("in all: {}", newly_loaded(total, repeated));
    }
    ensure!(!has_dead_letters, "some of those samples are in the channel's dead letters; the others are stored");
    Ok(())
}

/// The label is shown at once, since a run that is killed cannot show it later.
fn new_label() -> String {
    let label = format!("{:012x}", rand::random::<u64>() >> 16);
    eprintln!("if this run is interrupted, --again={label} completes it");
    label
}

/// A bar on standard error, drawn only on a terminal. `amount` is the template of its figures.
pub(crate) fn progress_bar(message: String, amount: &str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(&format!("{{msg}} {{wide_bar}} {amount}, {{eta}} left"))?;
    Ok(ProgressBar::new(0).with_style(style).with_message(message).with_finish(ProgressFinish::AndClear))
}

fn load(file: &Checked, target: &Target, loader: &mut Loader, bar: &ProgressBar) -> Result<()> {
    let mut text = Vec::new();
    file.for_each_sample(bar, |sample| {
        text.clear();
        json::write_document(sample.document, &mut text)?;
        let channel = target.channel.as_ref().map(ChannelName::as_str).or(sample.measurement);
        let destination = Destination {
            channel: channel.unwrap_or_default().to_owned(),
            has_dollar_keys: text.contains(&b'$') && has_dollar_keys(sample.document),
        };
        Ok(loader.add(destination, &text, sample.ts, sample.line)?)
    })?;
    Ok(loader.flush()?)
}

fn has_dollar_keys(sample: &RawDocument) -> bool {
    let parents = DOLLAR_KEY_PARENTS.iter().filter_map(|name| sample.get_document(name).ok());
    parents.flatten().flatten().any(|(key, _)| key.as_str().starts_with('$'))
}

fn report(file: &Checked, loader: &Loader) {
    let name = &file.name;
    let loaded = newly_loaded(loader.loaded, loader.repeated);
    match file.survey.rejects + loader.skipped {
        0 => println!("{name}: loaded {loaded}"),
        skipped => println!("{name}: loaded {loaded}; skipped {}", counted(skipped, "bad row")),
    }
    file.print_notes(&loader.loaded);
}

fn newly_loaded(sent: Tally, repeated: u64) -> String {
    let (new, old) = (counted(sent.samples - repeated, "sample"), counted(repeated, "sample"));
    match repeated {
        0 => sent.to_string(),
        1 => format!("{new}; {old} was sent before and is not stored again, unless you give --again"),
        _ => format!("{new}; {old} were sent before and are not stored again, unless you give --again"),
    }
}

/// Says how far the import came. `unfinished` begins with the file that failed.
fn interrupted(error: &anyhow::Error, loader: &Loader, unfinished: &[Checked], label: Option<&str>) -> anyhow::Error {
    let name = &unfinished[0].name;
    let state = match (loader.loaded.samples, loader.pending_from_line) {
        (0, _) => format!("No sample of {name} is known to be loaded"),
        (count, Some(line)) => format!("{name} is loaded up to line {line}, with {}", counted(count, "sample")),
        (count, None) => format!("{name} is loaded in part, with {}", counted(count, "sample")),
    };
    let later: Vec<&str> = unfinished[1..].iter().map(|file| file.name.as_str()).collect();
    let later = if later.is_empty() { String::new() } else { format!(" Not loaded: {}.", later.join(", ")) };
    let flag = label.map(|label| format!(" with --again={label}")).unwrap_or_default();
    anyhow!("{name}: {error:#}\n{state}.{later} The same command can be run again{flag}: nothing is stored twice.")
}
