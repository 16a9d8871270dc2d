//! `hvdf server-monitoring-simulator`: fills `servers/load` with the made-up load of some servers, up to now.

use anyhow::{Context, Result, ensure};
use hvdf_formats::Timestamp;
use rand::Rng;

use crate::import::{Client, Destination, Loader, ServerArgs, progress_bar};

const FEED: &str = "servers";
const CHANNEL: &str = "load";
const DAY_MILLIS: i64 = 86_400_000;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How many servers report, named server0, server1 and so on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    servers: u32,
    /// How many days back from now they report for
    #[arg(long, value_name = "D", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    days: u32,
    /// The time between two samples of a server
    #[arg(long, value_name = "SECONDS", default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    period: u32,
    #[command(flatten)]
    server: ServerArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let (span_millis, period_millis) = (i64::from(args.days) * DAY_MILLIS, i64::from(args.period) * 1000);
    let start_millis = Timestamp::now().millis() - span_millis;
    let steps = (span_millis + period_millis - 1) / period_millis;
    let mut client = Client::new(&args.server)?;
    let bar = progress_bar(format!("filling {FEED}/{CHANNEL}"), "{percent}%")?;
    bar.set_length(steps.unsigned_abs());
    let mut loader = Loader::new(&mut client, FEED, "the simulator", &bar);
    let mut random = rand::rng();
    let mut fill = || -> Result<()> {
        for step in 0..steps {
            let ts = Timestamp::new(start_millis + step * period_millis)?;
            for server in 0..args.servers {
                let (millis, load) = (ts.millis(), random.random_range(0..100));
                let sample = format!(r#"{{"ts":{millis},"source":"server{server}","data":{{"load":{load}}}}}"#);
                loader.add(
                    Destination { channel: CHANNEL.into(), has_dollar_keys: false },
                    sample.as_bytes(),
                    ts,
                    None,
                )?;
            }
            bar.inc(1);
        }
        Ok(loader.flush()?)
    };
    fill().with_context(|| format!("stopped after {}", loader.loaded))?;
    bar.finish_and_clear();
    println!("{FEED}/{CHANNEL}: loaded {}", loader.loaded);
    ensure!(!loader.has_dead_letters, "some of those samples are in the channel's dead letters; the others are stored");
    Ok(())
}
