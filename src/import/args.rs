//! The flags of `hvdf import`. Those that say how to read a file are the parameters of a POST, with dashes.

use std::path::{Path, PathBuf};

use clap::ValueHint;
use hvdf_common::{ChannelName, FeedName, NameError};
use hvdf_formats::{Fault, ReadOptions};

use super::client::ServerArgs;

#[derive(Debug, clap::Args)]
#[command(after_help = "Every file is checked before any is loaded. \
                  An interrupted import can be run again: nothing is stored twice.")]
pub(crate) struct Args {
    /// Where the samples go. For line protocol FEED alone makes each measurement a channel
    #[arg(value_name = "FEED/CHANNEL", value_parser = parse_first)]
    first: FirstArgument,
    /// JSON, NDJSON, CSV, TSV or line protocol, plain or compressed with gzip or zstd; - or none is standard input
    #[arg(value_name = "FILE", value_hint = ValueHint::FilePath)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    pub(super) server: ServerArgs,
    /// Load the good rows of a file that has bad ones
    #[arg(long)]
    pub(super) skip_bad_rows: bool,
    /// Show how the files would be read, and store nothing. FEED/CHANNEL may then be left out
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Load anew what was sent before. With the LABEL that it printed, it completes such a run that was interrupted
    #[arg(long, value_name = "LABEL", num_args = 0..=1, require_equals = true, conflicts_with = "dry_run")]
    pub(super) again: Option<Option<String>>,
    #[command(flatten)]
    pub(super) reading: ReadingArgs,
}

impl Args {
    /// Where the samples go, which only a dry run need not know, and the files.
    pub(super) fn target_and_files(&self) -> anyhow::Result<(Option<Target>, Vec<PathBuf>)> {
        match &self.first {
            FirstArgument { file: Some(file), .. } if self.dry_run => {
                Ok((None, std::iter::once(file).chain(&self.files).cloned().collect()))
            }
            FirstArgument { target: None, .. } => anyhow::bail!("name FEED/CHANNEL before the files"),
            FirstArgument { target, .. } => Ok((target.clone(), self.files.clone())),
        }
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading")]
pub(super) struct ReadingArgs {
    /// json, ndjson, csv, tsv or lp [default: by the extension, else by the content]
    #[arg(long)]
    pub(super) format: Option<String>,
    /// The column or field that holds the time; in JSON also a path, as read.at
    #[arg(long, value_name = "NAME")]
    ts_field: Option<String>,
    /// The column or field that holds the time of day, where the other has only the date
    #[arg(long, value_name = "NAME")]
    time_field: Option<String>,
    /// The path of the sample, or the array of samples, inside each JSON document, as features
    #[arg(long, value_name = "PATH")]
    records: Option<String>,
    /// The column or field that holds the source; in JSON also a path
    #[arg(long, value_name = "NAME")]
    source_field: Option<String>,
    /// The source of samples that have none
    #[arg(long, allow_negative_numbers = true)]
    source: Option<String>,
    /// The zone of times that name none, as Europe/Paris or -05:00 [default: UTC]
    #[arg(long, value_name = "ZONE", allow_hyphen_values = true)]
    tz: Option<String>,
    /// earlier or later: which instant a time means that a clock change repeats or skips
    #[arg(long, value_name = "WHICH")]
    dst: Option<String>,
    /// dmy, mdy, excel, or a pattern such as '%d/%m/%Y %H:%M'
    #[arg(long, value_name = "FORMAT")]
    ts_format: Option<String>,
    /// The unit of times that are numbers: s, ms, us or ns [default: ms; for line protocol ns]
    #[arg(long, value_name = "UNIT")]
    precision: Option<String>,
    /// comma, semicolon, tab or another sign [default: by the header]
    #[arg(long)]
    delimiter: Option<String>,
    /// point or comma: the mark before a fraction [default: by the numbers]
    #[arg(long, value_name = "MARK")]
    decimal: Option<String>,
    /// The columns to keep as text, as version,zip
    #[arg(long, value_name = "NAMES")]
    text: Vec<String>,
    /// The cells that stand for no value, as 'NA,?,-9999'
    #[arg(long, value_name = "VALUES", allow_hyphen_values = true)]
    missing: Vec<String>,
    /// The encoding, where it is not UTF-8, UTF-16 or Windows-1252
    #[arg(long)]
    charset: Option<String>,
    /// allow: take names that start with $ in JSON and tables, as line protocol does
    #[arg(long, value_name = "allow")]
    dollar_keys: Option<String>,
}

impl ReadingArgs {
    pub(super) fn options(&self) -> Result<ReadOptions, Fault> {
        let mut options = ReadOptions::default();
        // The time of arrival would differ when the import is run again.
        options.require_ts = true;
        options.finds_time = true;
        let [text, missing] = [&self.text, &self.missing].map(|lists| (!lists.is_empty()).then(|| lists.join(",")));
        for (name, value) in [
            ("format", &self.format),
            ("ts_field", &self.ts_field),
            ("time_field", &self.time_field),
            ("records", &self.records),
            ("text", &text),
            ("missing", &missing),
            ("source_field", &self.source_field),
            ("source", &self.source),
            ("tz", &self.tz),
            ("dst", &self.dst),
            ("ts_format", &self.ts_format),
            ("precision", &self.precision),
            ("delimiter", &self.delimiter),
            ("decimal", &self.decimal),
            ("charset", &self.charset),
            ("dollar_keys", &self.dollar_keys),
        ] {
            value.as_ref().map_or(Ok(()), |value| options.set(name, value))?;
        }
        Ok(options)
    }
}

/// Spells the options that a message names as flags: `ts_format=dmy` becomes `--ts-format=dmy`. Quoted text, which
/// is the user's own, stays as it is.
pub(super) fn with_flags(message: &str) -> String {
    let respell = |word: &str| {
        let name = word.split('=').next().unwrap_or(word);
        let is_option = name.len() < word.len() || name.contains('_') || name == "charset";
        match is_option && ReadOptions::NAMES.contains(&name) {
            true => format!("--{}{}", name.replace('_', "-"), &word[name.len()..]),
            false => word.to_owned(),
        }
    };
    let unquoted = |(index, text): (usize, &str)| match index % 2 {
        0 => text.split(' ').map(respell).collect::<Vec<_>>().join(" "),
        _ => text.to_owned(),
    };
    message.split('"').enumerate().map(unquoted).collect::<Vec<_>>().join("\"")
}

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) feed: FeedName,
    pub(super) channel: Option<ChannelName>,
}

/// The first argument as a target and as a file. It is at least one of them.
#[derive(Clone, Debug)]
struct FirstArgument {
    target: Option<Target>,
    file: Option<PathBuf>,
}

fn parse_first(text: &str) -> Result<FirstArgument, NameError> {
    let file = (text == "-" || Path::new(text).is_file()).then(|| PathBuf::from(text));
    match parse_target(text) {
        Err(error) if file.is_none() => Err(error),
        target => Ok(FirstArgument { target: target.ok(), file }),
    }
}

fn parse_target(text: &str) -> Result<Target, NameError> {
    let (feed, channel) = text.split_once('/').map_or((text, None), |(feed, channel)| (feed, Some(channel)));
    Ok(Target { feed: FeedName::new(feed)?, channel: channel.map(ChannelName::new).transpose()? })
}

#[cfg(test)]
mod tests {
    use super::with_flags;

    #[test]
    fn options_become_flags_outside_quotes() {
        let message = "source is \"a ts_field b\": ts_format=dmy or dst=later; ts_field names another";
        assert_eq!(
            with_flags(message),
            "source is \"a ts_field b\": --ts-format=dmy or --dst=later; --ts-field names another"
        );
    }
}
