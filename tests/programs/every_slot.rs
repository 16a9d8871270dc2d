//! hvdf with a plugin in every slot, written against the `hvdf` library alone, for the end-to-end tests. Some of them
//! panic or fail on purpose. `POST /tasks/seen` tells what they have seen.

use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use hvdf::bson::{Document, RawBson, RawBsonRef, RawDocumentBuf};
use hvdf::plugin::{
    IdFactory, Interceptor, Listener, NoConfig, Refusals, RollupOp, Slicing, Storage, Summary, Task, TaskContext,
    Verdict,
};
use hvdf::serde_json::{Value, json};
use hvdf::{
    AdminTask, ApiError, App, ChannelKey, Delete, Outage, Params, Position, Sample, Slice, SliceId, Timestamp,
    async_trait,
};

fn main() -> ExitCode {
    let mut app = App::new();
    app.registry()
        .register::<dyn Slicing, NoConfig>(&["by_sign"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn IdFactory, NoConfig>(&["text"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn RollupOp, NoConfig>(&["probe"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn Interceptor, NoConfig>(&["probe"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn Listener, NoConfig>(&["probe"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn Task, NoConfig>(&["probe"], |_, _| Ok(Arc::new(Probe)))
        .register::<dyn Storage, Wrapping>(&["slow"], |Wrapping { inner }, setup| {
            Ok(Arc::new(Slow(setup.at("inner").build(&inner).ok_or("needs an inner storage")?)))
        });
    app.admin_task(Probe);
    app.run()
}

struct Seen {
    batch_sizes: Vec<usize>,
    /// When the interceptor met a sample that asks for outages.
    attempts: Vec<Instant>,
    notified: usize,
    storing: usize,
    most_storing: usize,
}

fn seen() -> MutexGuard<'static, Seen> {
    static SEEN: Mutex<Seen> =
        Mutex::new(Seen { batch_sizes: Vec::new(), attempts: Vec::new(), notified: 0, storing: 0, most_storing: 0 });
    SEEN.lock().unwrap()
}

/// A sample with `panic: "storage"` makes that slot panic.
fn panic_if_asked(sample: &Sample, slot: &str) {
    assert!(sample.document().get_str("panic").ok() != Some(slot), "asked of the {slot}");
}

struct Probe;

impl Slicing for Probe {
    fn slice_of(&self, ts: Timestamp) -> SliceId {
        SliceId::Numbered(if ts.millis() < 0 { -1 } else { 1 })
    }

    fn span_ms(&self, slice: SliceId) -> Option<RangeInclusive<i64>> {
        match slice {
            SliceId::Numbered(-1) => Some(Timestamp::MIN.millis()..=-1),
            SliceId::Numbered(1) => Some(0..=Timestamp::MAX.millis()),
            _ => None,
        }
    }

    fn layout(&self) -> String {
        "by_sign".into()
    }
}

impl IdFactory for Probe {
    fn id(&self, sample: &Sample) -> RawBson {
        format!("at{}", sample.ts().millis()).into()
    }

    fn layout(&self) -> String {
        "text".into()
    }
}

impl RollupOp for Probe {
    fn key(&self) -> &str {
        "probe"
    }

    fn paths(&self) -> Vec<String> {
        vec!["panic".into()]
    }

    fn start(&self, _path: &str, _results: &Document, _notes: &Document) -> Result<Box<dyn Summary>, String> {
        Ok(Box::new(Self))
    }
}

impl Summary for Probe {
    fn add(&mut self, _value: RawBsonRef<'_>, _ts: Timestamp) {
        panic!("asked of the operation");
    }

    fn write(&self, _results: &mut Document, _notes: &mut Document) {}
}

impl Interceptor for Probe {
    fn intercept(&self, sample: &Sample) -> Result<Verdict, Outage> {
        panic_if_asked(sample, "interceptor");
        let Ok(outages) = sample.document().get_i32("outages") else { return Ok(Verdict::Keep) };
        let mut seen = seen();
        seen.attempts.push(Instant::now());
        if seen.attempts.len() <= outages as usize { Err(Outage::new("asked for")) } else { Ok(Verdict::Keep) }
    }

    fn intercept_batch(&self, samples: &[Sample]) -> Result<Vec<Verdict>, Outage> {
        seen().batch_sizes.push(samples.len());
        samples.iter().map(|sample| self.intercept(sample)).collect()
    }
}

#[async_trait]
impl Listener for Probe {
    async fn notify(&self, _channel: &ChannelKey, samples: &[RawDocumentBuf]) -> Result<(), Outage> {
        seen().notified += samples.len();
        Ok(())
    }
}

#[async_trait]
impl Task for Probe {
    async fn run(&self, context: &TaskContext) -> Result<String, Outage> {
        assert!(!context.slices.is_empty(), "no slice yet");
        Ok(format!("saw {} slices", context.slices.len()))
    }
}

#[async_trait]
impl AdminTask for Probe {
    fn name(&self) -> &str {
        "seen"
    }

    async fn run(&self, _params: &Params) -> Result<Value, ApiError> {
        let Seen { batch_sizes, attempts, notified, most_storing, .. } = &*seen();
        let waits_ms: Vec<_> = attempts.windows(2).map(|pair| (pair[1] - pair[0]).as_millis()).collect();
        Ok(
            json!({"batch_sizes": batch_sizes, "waits_ms": waits_ms, "notified": notified, "most_storing": most_storing}),
        )
    }
}

#[derive(serde::Deserialize)]
struct Wrapping {
    inner: Value,
}

/// Takes long enough for the batches of different partitions to overlap, where they may.
struct Slow(Arc<dyn Storage>);

#[async_trait]
impl Storage for Slow {
    async fn store(&self, slice: &Slice, samples: &[Sample], refusals: &dyn Refusals) -> Result<(), Outage> {
        samples.iter().for_each(|sample| panic_if_asked(sample, "storage"));
        {
            let mut seen = seen();
            seen.storing += 1;
            seen.most_storing = seen.most_storing.max(seen.storing);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
        seen().storing -= 1;
        self.0.store(slice, samples, refusals).await
    }

    async fn delete(&self, slice: &Slice, delete: &Delete, position: Position) -> Result<(), Outage> {
        self.0.delete(slice, delete, position).await
    }

    fn id_factory(&self) -> &dyn IdFactory {
        self.0.id_factory()
    }

    fn layout(&self) -> String {
        self.0.layout()
    }
}
