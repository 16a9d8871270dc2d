//! The items of `hvdf::plugin`. `Required` implements only what a trait requires, and `Complete` all of it.

mod batching {
    use crate::*;
    fn traits() { implements!(Batching: Debug + Clone + Copy + PartialEq + Eq + AutoTraits); }
    fn field_target_samples(it: Batching) -> usize { it.target_samples }
    fn field_max_age(it: Batching) -> Duration { it.max_age }
    fn field_in_flight(it: Batching) -> usize { it.in_flight }
    fn field_max_queued(it: Batching) -> usize { it.max_queued }
    fn literal() -> Batching { Batching { target_samples: any(), max_age: any(), in_flight: any(), max_queued: any() } }
}

mod id_factory {
    use crate::*;
    struct Required;
    impl IdFactory for Required {
        fn id(&self, _: &Sample) -> RawBson { any() }
        fn layout(&self) -> String { any() }
    }
    struct Complete;
    impl IdFactory for Complete {
        fn id(&self, _: &Sample) -> RawBson { any() }
        fn layout(&self) -> String { any() }
        fn time_of(&self, _: &Bson) -> Option<Timestamp> { any() }
        fn shape(&self) -> IdShape { any() }
    }
    fn bounds<T: IdFactory + ?Sized>() { implements!(T: Send + Sync); }
    fn id(it: &dyn IdFactory, sample: &Sample) -> RawBson { IdFactory::id(it, sample) }
    fn layout(it: &dyn IdFactory) -> String { IdFactory::layout(it) }
    fn time_of(it: &dyn IdFactory, id: &Bson) -> Option<Timestamp> { IdFactory::time_of(it, id) }
    fn shape(it: &dyn IdFactory) -> IdShape { IdFactory::shape(it) }
}

mod id_shape {
    use crate::*;
    fn traits() { implements!(IdShape: Debug + Clone + Copy + PartialEq + Eq + AutoTraits); }
    const _: IdShape = IdShape::TimeOnly;
    const _: IdShape = IdShape::SourceTime;
    const _: IdShape = IdShape::Custom;
}

mod interceptor {
    use crate::*;
    struct Required;
    impl Interceptor for Required {
        fn intercept(&self, _: &Sample) -> Result<Verdict, Outage> { any() }
    }
    struct Complete;
    impl Interceptor for Complete {
        fn intercept(&self, _: &Sample) -> Result<Verdict, Outage> { any() }
        fn intercept_batch(&self, _: &[Sample]) -> Result<Vec<Verdict>, Outage> { any() }
        fn pacing(&self) -> Option<Pacing> { any() }
    }
    fn bounds<T: Interceptor + ?Sized>() { implements!(T: Send + Sync); }
    fn intercept(it: &dyn Interceptor, sample: &Sample) -> Result<Verdict, Outage> { Interceptor::intercept(it, sample) }
    fn intercept_batch(it: &dyn Interceptor, samples: &[Sample]) -> Result<Vec<Verdict>, Outage> { Interceptor::intercept_batch(it, samples) }
    fn pacing(it: &dyn Interceptor) -> Option<Pacing> { Interceptor::pacing(it) }
}

mod listener {
    use crate::*;
    struct Required;
    #[async_trait]
    impl Listener for Required {
        async fn notify(&self, _: &ChannelKey, _: &[RawDocumentBuf]) -> Result<(), Outage> { any() }
    }
    struct Complete;
    #[async_trait]
    impl Listener for Complete {
        async fn notify(&self, _: &ChannelKey, _: &[RawDocumentBuf]) -> Result<(), Outage> { any() }
        fn forwards_to(&self) -> Option<&ChannelName> { any() }
    }
    fn bounds<T: Listener + ?Sized>() { implements!(T: Send + Sync); }
    fn notify<'a>(it: &'a dyn Listener, channel: &'a ChannelKey, samples: &'a [RawDocumentBuf]) -> BoxFuture<'a, Result<(), Outage>> { Listener::notify(it, channel, samples) }
    fn forwards_to(it: &dyn Listener) -> Option<&ChannelName> { Listener::forwards_to(it) }
}

mod no_config {
    use crate::*;
    fn traits() { implements!(NoConfig: Debug + DeserializeOwned + AutoTraits); }
    fn literal() -> NoConfig { NoConfig {} }
}

mod pacing {
    use crate::*;
    fn traits() { implements!(Pacing: Debug + Clone + Copy + PartialEq + Eq + AutoTraits); }
    const _: fn(Batching) -> Pacing = Pacing::Batching;
    const _: fn(Retry) -> Pacing = Pacing::Retry;
}

mod refusals {
    use crate::*;
    struct Required;
    #[async_trait]
    impl Refusals for Required {
        async fn refuse(&self, _: Vec<Refusal>) -> Result<(), Outage> { any() }
    }
    fn bounds<T: Refusals + ?Sized>() { implements!(T: Send + Sync); }
    fn refuse<'a>(it: &'a dyn Refusals, refusals: Vec<Refusal>) -> BoxFuture<'a, Result<(), Outage>> { Refusals::refuse(it, refusals) }
}

mod registry {
    use crate::*;
    fn traits() { implements!(Registry: Default + Send + Sync + Unpin); }
    fn register<'it, S: Slot + ?Sized, C: DeserializeOwned>(it: &'it mut Registry, names: &[&str], build: impl Fn(C, &Setup<'_>) -> Result<Arc<S>, String> + Send + Sync + 'static) -> &'it mut Registry { Registry::register(it, names, build) }
}

mod retry {
    use crate::*;
    fn traits() { implements!(Retry: Debug + Clone + Copy + PartialEq + Eq + AutoTraits); }
    fn field_max_retries(it: Retry) -> u32 { it.max_retries }
    fn field_period(it: Retry) -> Duration { it.period }
    fn literal() -> Retry { Retry { max_retries: any(), period: any() } }
}

mod rollup_field {
    use crate::*;
    fn traits() { implements!(RollupField: Debug + Clone + PartialEq + Eq + AutoTraits); }
    fn field_path(it: RollupField) -> String { it.path }
    fn field_key(it: RollupField) -> String { it.key }
    fn literal() -> RollupField { RollupField { path: any(), key: any() } }
}

mod rollup_op {
    use crate::*;
    struct Required;
    impl RollupOp for Required {
        fn key(&self) -> &str { any() }
        fn paths(&self) -> Vec<String> { any() }
        fn start(&self, _: &str, _: &Document, _: &Document) -> Result<Box<dyn Summary>, String> { any() }
    }
    fn bounds<T: RollupOp + ?Sized>() { implements!(T: Send + Sync); }
    fn key(it: &dyn RollupOp) -> &str { RollupOp::key(it) }
    fn paths(it: &dyn RollupOp) -> Vec<String> { RollupOp::paths(it) }
    fn start(it: &dyn RollupOp, path: &str, results: &Document, notes: &Document) -> Result<Box<dyn Summary>, String> { RollupOp::start(it, path, results, notes) }
}

mod rollup_paths {
    use crate::*;
    fn traits() { implements!(RollupPaths: Debug + Clone + DeserializeOwned + AutoTraits); }
    fn field_0(it: RollupPaths) -> Vec<String> { it.0 }
    fn literal() -> RollupPaths { RollupPaths(any()) }
}

mod rollup_shape {
    use crate::*;
    fn traits() { implements!(RollupShape: Debug + Clone + AutoTraits); }
    fn field_period(it: RollupShape) -> Period { it.period }
    fn field_fields(it: RollupShape) -> Vec<RollupField> { it.fields }
    fn literal() -> RollupShape { RollupShape { period: any(), fields: any() } }
}

mod setup {
    use crate::*;
    fn traits() { implements!(Setup<'_>: Clone + Unpin); }
    fn settings<'a>(it: &Setup<'a>) -> &'a Settings { Setup::settings(it) }
    fn channel<'a>(it: &Setup<'a>) -> &'a ChannelKey { Setup::channel(it) }
    fn at<'a>(it: &Setup<'a>, step: impl ToString) -> Setup<'a> { Setup::at(it, step) }
    fn refuse<'a>(it: &Setup<'a>, message: impl Into<String>) { Setup::refuse(it, message) }
    fn build<'a, S: Slot + ?Sized>(it: &Setup<'a>, spec: &serde_json::Value) -> Option<Arc<S>> { Setup::build(it, spec) }
    fn read<'a, C: DeserializeOwned>(it: &Setup<'a>, value: &serde_json::Value) -> Option<C> { Setup::read(it, value) }
}

mod slicing {
    use crate::*;
    struct Required;
    impl Slicing for Required {
        fn slice_of(&self, _: Timestamp) -> SliceId { any() }
        fn span_ms(&self, _: SliceId) -> Option<RangeInclusive<i64>> { any() }
        fn layout(&self) -> String { any() }
    }
    fn bounds<T: Slicing + ?Sized>() { implements!(T: Send + Sync); }
    fn slice_of(it: &dyn Slicing, ts: Timestamp) -> SliceId { Slicing::slice_of(it, ts) }
    fn span_ms(it: &dyn Slicing, slice: SliceId) -> Option<RangeInclusive<i64>> { Slicing::span_ms(it, slice) }
    fn layout(it: &dyn Slicing) -> String { Slicing::layout(it) }
}

mod slot {
    use crate::*;
    struct Required;
    impl Slot for Required {
        const KEY: &'static str = "";
    }
    fn bounds<T: Slot + ?Sized>() { implements!(T: Send + Sync + 'static); }
    const _: &str = <dyn Slicing as Slot>::KEY;
    const _: &str = <dyn Storage as Slot>::KEY;
    const _: &str = <dyn IdFactory as Slot>::KEY;
    const _: &str = <dyn RollupOp as Slot>::KEY;
    const _: &str = <dyn Interceptor as Slot>::KEY;
    const _: &str = <dyn Listener as Slot>::KEY;
    const _: &str = <dyn Task as Slot>::KEY;
}

mod storage {
    use crate::*;
    struct Required;
    #[async_trait]
    impl Storage for Required {
        async fn store(&self, _: &Slice, _: &[Sample], _: &dyn Refusals) -> Result<(), Outage> { any() }
        async fn delete(&self, _: &Slice, _: &Delete, _: Position) -> Result<(), Outage> { any() }
        fn id_factory(&self) -> &dyn IdFactory { any() }
        fn layout(&self) -> String { any() }
    }
    struct Complete;
    #[async_trait]
    impl Storage for Complete {
        async fn store(&self, _: &Slice, _: &[Sample], _: &dyn Refusals) -> Result<(), Outage> { any() }
        fn mixes_partitions(&self) -> bool { any() }
        async fn delete(&self, _: &Slice, _: &Delete, _: Position) -> Result<(), Outage> { any() }
        async fn holds(&self, _: &Slice, _: &Sample) -> Result<bool, Outage> { any() }
        fn id_factory(&self) -> &dyn IdFactory { any() }
        fn layout(&self) -> String { any() }
        fn id_of(&self, _: &Sample) -> RawBson { any() }
        fn write_id(&self, _: &Sample, _: &mut Vec<u8>) -> Result<(), String> { any() }
        fn document_time(&self, _: Timestamp) -> Timestamp { any() }
        fn rollup(&self) -> Option<&RollupShape> { any() }
        fn collection_options(&self) -> Document { any() }
        fn initial_indexes(&self) -> Vec<Document> { any() }
    }
    fn bounds<T: Storage + ?Sized>() { implements!(T: Send + Sync); }
    fn store<'a>(it: &'a dyn Storage, slice: &'a Slice, samples: &'a [Sample], refusals: &'a dyn Refusals) -> BoxFuture<'a, Result<(), Outage>> { Storage::store(it, slice, samples, refusals) }
    fn mixes_partitions(it: &dyn Storage) -> bool { Storage::mixes_partitions(it) }
    fn delete<'a>(it: &'a dyn Storage, slice: &'a Slice, delete: &'a Delete, position: Position) -> BoxFuture<'a, Result<(), Outage>> { Storage::delete(it, slice, delete, position) }
    fn holds<'a>(it: &'a dyn Storage, slice: &'a Slice, sample: &'a Sample) -> BoxFuture<'a, Result<bool, Outage>> { Storage::holds(it, slice, sample) }
    fn id_factory(it: &dyn Storage) -> &dyn IdFactory { Storage::id_factory(it) }
    fn layout(it: &dyn Storage) -> String { Storage::layout(it) }
    fn id_of(it: &dyn Storage, sample: &Sample) -> RawBson { Storage::id_of(it, sample) }
    fn write_id(it: &dyn Storage, sample: &Sample, out: &mut Vec<u8>) -> Result<(), String> { Storage::write_id(it, sample, out) }
    fn document_time(it: &dyn Storage, ts: Timestamp) -> Timestamp { Storage::document_time(it, ts) }
    fn rollup(it: &dyn Storage) -> Option<&RollupShape> { Storage::rollup(it) }
    fn collection_options(it: &dyn Storage) -> Document { Storage::collection_options(it) }
    fn initial_indexes(it: &dyn Storage) -> Vec<Document> { Storage::initial_indexes(it) }
}

mod summary {
    use crate::*;
    struct Required(std::rc::Rc<()>);
    impl Summary for Required {
        fn add(&mut self, _: RawBsonRef<'_>, _: Timestamp) {}
        fn write(&self, _: &mut Document, _: &mut Document) {}
    }
    struct Complete(std::rc::Rc<()>);
    impl Summary for Complete {
        fn check(&self, _: RawBsonRef<'_>) -> Result<(), String> { any() }
        fn add(&mut self, _: RawBsonRef<'_>, _: Timestamp) {}
        fn write(&self, _: &mut Document, _: &mut Document) {}
    }
    fn check(it: &dyn Summary, value: RawBsonRef<'_>) -> Result<(), String> { Summary::check(it, value) }
    fn add(it: &mut dyn Summary, value: RawBsonRef<'_>, ts: Timestamp) { Summary::add(it, value, ts) }
    fn write(it: &dyn Summary, results: &mut Document, notes: &mut Document) { Summary::write(it, results, notes) }
}

mod task {
    use crate::*;
    struct Required;
    #[async_trait]
    impl Task for Required {
        async fn run(&self, _: &TaskContext) -> Result<String, Outage> { any() }
    }
    struct Complete;
    #[async_trait]
    impl Task for Complete {
        async fn run(&self, _: &TaskContext) -> Result<String, Outage> { any() }
        fn initial_indexes(&self) -> Vec<Document> { any() }
    }
    fn bounds<T: Task + ?Sized>() { implements!(T: Send + Sync); }
    fn run<'a>(it: &'a dyn Task, context: &'a TaskContext) -> BoxFuture<'a, Result<String, Outage>> { Task::run(it, context) }
    fn initial_indexes(it: &dyn Task) -> Vec<Document> { Task::initial_indexes(it) }
}

mod task_context {
    use crate::*;
    fn traits() { implements!(TaskContext: Send + Sync + Unpin); }
    fn field_channel(it: TaskContext) -> Arc<Channel> { it.channel }
    fn field_database(it: TaskContext) -> Database { it.database }
    fn field_slices(it: TaskContext) -> Vec<SliceId> { it.slices }
    fn field_now(it: TaskContext) -> Timestamp { it.now }
    fn new(channel: Arc<Channel>, database: Database, slices: Vec<SliceId>, now: Timestamp) -> TaskContext { TaskContext::new(channel, database, slices, now) }
    fn collection(it: &TaskContext, slice: SliceId) -> Collection<Document> { TaskContext::collection(it, slice) }
}

mod verdict {
    use crate::*;
    fn traits() { implements!(Verdict: Debug + Clone + PartialEq + AutoTraits); }
    const _: Verdict = Verdict::Keep;
    const _: fn(Document) -> Verdict = Verdict::Replace;
    const _: Verdict = Verdict::Filter;
    const _: fn(Vec<String>) -> Verdict = Verdict::Refuse;
}

mod violation {
    use crate::*;
    fn traits() { implements!(Violation: Debug + Clone + Display + AutoTraits); }
}
