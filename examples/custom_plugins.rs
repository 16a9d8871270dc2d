//! hvdf with plugins of one's own: an interceptor and a rollup operation, and for operators a health check, an admin
//! task and a command. It has the whole command line of `hvdf`:
//!
//! ```sh
//! cargo run --example custom_plugins -- dev
//! ```
//!
//! `docs/channels.md` has a channel that uses the two plugins.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hvdf::bson::{Document, RawBsonRef};
use hvdf::plugin::{Interceptor, RollupOp, RollupPaths, Summary, Verdict};
use hvdf::serde_json::{Value, json};
use hvdf::{AdminTask, ApiError, App, HealthCheck, Outage, Params, Sample, Timestamp, async_trait, clap};

fn main() -> ExitCode {
    let mut app = App::new();
    app.registry()
        .register::<dyn Interceptor, KnownSources>(&["known_sources"], |config, _| match config.sources.is_empty() {
            true => Err("needs at least one source".into()),
            false => Ok(Arc::new(config)),
        })
        .register::<dyn RollupOp, RollupPaths>(&["mean"], |RollupPaths(paths), _| Ok(Arc::new(Mean { paths })));

    let maintenance = Maintenance::default();
    app.health_check(maintenance.clone()).admin_task(maintenance);
    app.command(clap::Command::new("now").about("Prints the time as a sample's ts"), |_| {
        println!("{}", Timestamp::now().millis());
        Ok(())
    });
    app.run()
}

/// An interceptor that refuses samples from any other source. The struct is also its `config`.
#[derive(serde::Deserialize)]
struct KnownSources {
    sources: HashSet<String>,
}

impl Interceptor for KnownSources {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        Ok(match sample.source().and_then(RawBsonRef::as_str) {
            Some(source) if self.sources.contains(source) => Verdict::Keep,
            _ => Verdict::Refuse(vec!["source: is not a known one".into()]),
        })
    }
}

/// A rollup operation: the mean of `data.v` stands at `data.v.mean`.
struct Mean {
    paths: Vec<String>,
}

impl RollupOp for Mean {
    fn key(&self) -> &str {
        "mean"
    }

    fn paths(&self) -> Vec<String> {
        self.paths.clone()
    }

    fn start(&self, _path: &str, results: &Document, notes: &Document) -> Result<Box<dyn Summary>, String> {
        let (mean, count) = (results.get_f64("mean").unwrap_or(0.0), notes.get_i64("mean").unwrap_or(0));
        Ok(Box::new(RunningMean { mean, count }))
    }
}

struct RunningMean {
    mean: f64,
    count: i64,
}

fn number(value: RawBsonRef<'_>) -> Option<f64> {
    value.as_f64().or(value.as_i32().map(f64::from)).or(value.as_i64().map(|integer| integer as f64))
}

impl Summary for RunningMean {
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        number(value).filter(|number| number.is_finite()).map(drop).ok_or_else(|| "needs a number".into())
    }

    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        if let Some(number) = number(value) {
            self.count += 1;
            self.mean += (number - self.mean) / self.count as f64;
        }
    }

    fn write(&self, results: &mut Document, notes: &mut Document) {
        results.insert("mean", self.mean);
        notes.insert("mean", self.count);
    }
}

/// `POST /tasks/maintenance?on=true` on the admin port fails `/ready`, which takes the process out of a load balancer.
#[derive(Clone, Default)]
struct Maintenance(Arc<AtomicBool>);

#[async_trait]
impl HealthCheck for Maintenance {
    fn name(&self) -> &str {
        "maintenance"
    }

    async fn check(&self) -> Result<(), String> {
        if self.0.load(Ordering::Relaxed) { Err("an operator has begun maintenance".into()) } else { Ok(()) }
    }
}

#[async_trait]
impl AdminTask for Maintenance {
    fn name(&self) -> &str {
        "maintenance"
    }

    async fn run(&self, params: &Params) -> Result<Value, ApiError> {
        params.expect_only(&["on"])?;
        let on = params.flag("on")?.unwrap_or(true);
        self.0.store(on, Ordering::Relaxed);
        Ok(json!({ "maintenance": on }))
    }
}
