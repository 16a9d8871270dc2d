//! The fold against a plain calculation, with a map standing for the collection.

use std::collections::{BTreeMap, BTreeSet};

use bson::{Bson, RawBsonRef, bson, doc};
use hvdf_common::plugin::{RollupOp, Summary};
use hvdf_common::{Number, PartitionId, Period, equality_key};
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::testing::{CONTEXT, faults_of, key, sample};

const PERIOD_MS: i64 = 100;

struct Collection {
    rollup: Rollup,
    documents: BTreeMap<Vec<u8>, Document>,
    refused: BTreeMap<Position, String>,
}

impl Collection {
    fn new(operations: &[Arc<dyn RollupOp>]) -> Self {
        let mut fields = Vec::new();
        operations.iter().for_each(|operation| config::add_operation(&mut fields, operation).unwrap());
        let shape = RollupShape { period: Period::from_millis(PERIOD_MS).unwrap(), fields: Vec::new() };
        let ids = CONTEXT.plugin(&key(), &json!({"type": "source_time_document"})).unwrap();
        let rollup = Rollup {
            shape,
            fields,
            ids,
            options: Document::new(),
            write_lock: RwLock::default(),
            document_bytes: 0.into(),
        };
        Self { rollup, documents: BTreeMap::new(), refused: BTreeMap::new() }
    }

    /// Also checks that the same samples as columns have the same effect.
    fn store(&mut self, samples: &[Sample]) {
        let before = (self.documents.clone(), self.refused.clone());
        let (batch, _) = ColumnBatch::from_samples(samples);
        let columns = Columns::of(&batch, &self.rollup.fields);
        let of_columns = columns.as_ref().map(|columns| {
            self.store_groups(group::of_columns(columns, |ts| self.rollup.document_time(ts)));
            let effect = self.effect();
            (self.documents, self.refused) = before;
            effect
        });
        self.store_groups(group::of_samples(samples, |ts| self.rollup.document_time(ts)));
        assert!(of_columns.is_none_or(|effect| effect == self.effect()));
    }

    /// As text, in which NaN equals NaN, and without the revisions.
    fn effect(&self) -> String {
        let results = self.documents.values().map(|stored| RollupDocument::read(stored.clone()).unwrap().results);
        format!("{:?} {:?}", Vec::from_iter(results), self.refused)
    }

    fn store_groups(&mut self, groups: Vec<Group<'_>>) {
        for group in groups {
            let key = equality_key(group.id.as_raw_bson_ref());
            let stored = match self.documents.get(&key) {
                Some(stored) => RollupDocument::read(stored.clone()).unwrap(),
                None => RollupDocument::new(group.id.try_into().unwrap()),
            };
            let Folded { changed, refused, .. } = fold(&self.rollup.fields, &stored, &group.samples);
            self.refused.extend(refused.into_iter().map(|refusal| (refusal.position, refusal.reasons.concat())));
            self.documents.extend(changed.map(|changed| (key, changed.revised().unwrap())));
        }
    }
}

fn operation(kind: &str, config: Value) -> Arc<dyn RollupOp> {
    CONTEXT.plugin(&key(), &json!({"type": kind, "config": config})).unwrap()
}

fn on_v(kinds: &[&str]) -> Vec<Arc<dyn RollupOp>> {
    kinds.iter().map(|kind| operation(kind, json!({"data.v": true}))).collect()
}

fn at(partition: i32, offset: usize) -> Position {
    Position { partition: PartitionId { number: partition, ..PartitionId::default() }, offset: offset as i64, index: 0 }
}

/// The results for these values of `data.v`, and the reasons of the refused. Where the batches end changes nothing.
fn summarise(operations: &[Arc<dyn RollupOp>], values: Bson) -> (Bson, Vec<String>) {
    let values = values.as_array().unwrap().iter().enumerate();
    let samples: Vec<_> = values.map(|(offset, value)| sample(0, doc! {"data": {"v": value}}, at(0, offset))).collect();
    let [whole, singly] = [samples.len(), 1].map(|size| {
        let mut collection = Collection::new(operations);
        samples.chunks(size).for_each(|batch| collection.store(batch));
        let stored = collection.documents.into_values().next();
        (stored.map(|stored| stored["data"]["v"].clone()).unwrap_or_default(), collection.refused)
    });
    assert_eq!((&whole.0, Vec::from_iter(whole.1.keys())), (&singly.0, Vec::from_iter(singly.1.keys())));
    (whole.0, whole.1.into_values().collect())
}

#[test]
fn a_sample_is_added_by_all_operations_or_by_none() {
    let (results, refused) = summarise(&on_v(&["count", "total"]), bson!([i64::MAX - 1, "7", 2, null, 1, f64::NAN]));
    assert_eq!(results, bson!({"count": 2, "total": i64::MAX}));
    assert_eq!(
        refused[..2],
        [r#"data.v: total needs a number, and this is "7""#, "data.v: total would overflow its 64 bits with 2"]
    );
    assert_eq!(refused.len(), 2, "NaN is passed over, as null is");
    assert_eq!(summarise(&on_v(&["total"]), bson!([f64::MAX, f64::MAX])).1.len(), 1);
    assert_eq!(summarise(&on_v(&["max"]), bson!(["x", null])).0, Bson::Null);
}

#[test]
fn an_id_is_written_as_its_document_would_be() {
    let rollup = Collection::new(&on_v(&["count"])).rollup;
    for content in [doc! {}, doc! {"source": "é\"\n"}, doc! {"data": 1, "source": 2.0}, doc! {"source": {"a": [1]}}] {
        let (sample, mut written, mut expected) = (sample(-1, content, at(0, 0)), Vec::new(), Vec::new());
        rollup.write_id(&sample, &mut written).unwrap();
        hvdf_formats::json::write_value(rollup.id_of(&sample).as_raw_bson_ref(), &mut expected).unwrap();
        assert_eq!(String::from_utf8(written), String::from_utf8(expected));
    }
}

#[test]
fn each_number_in_a_document_is_summarised() {
    let values = bson!([{"a": 1, "s": "x", "b": {"c.d": 5}}, {"a": 2.5, "list": [1]}, {"z": 1, "a": {"max": 9}}, 7]);
    let (results, refused) = summarise(&on_v(&["max"]), values);
    assert_eq!(results, bson!({"a": {"max": 2.5}, "b": {"c.d": {"max": 5}}, "max": 7}));
    assert_eq!(refused, [r#"data.v.a.max: the rollup holds a result under "max", where this needs a document"#]);
}

#[test]
fn bounds_make_keys_that_a_query_can_name() {
    let histogram = [operation("group_count", json!({"data.v": [2.5, 10.0, -1, 10]}))];
    let (results, _) = summarise(&histogram, bson!([-2, -1, 2.4, 2.5, 3, 10, 1e9]));
    assert_eq!(results, bson!({"group_count": {"low": 1, "-1": 2, "2_5": 2, "10": 2}}));
}

#[test]
fn a_set_says_when_a_value_found_no_room() {
    let set = [operation("add_to_set", json!({"data.v": {"max_values": 2}}))];
    assert_eq!(summarise(&set, bson!([1, "a", 1.0])).0, bson!({"set": [1, "a"]}));
    assert_eq!(summarise(&set, bson!([1, "a", 2, 1])).0, bson!({"set": [1, "a"], "set_capped": true}));
}

struct Fragile;

impl RollupOp for Fragile {
    fn key(&self) -> &str {
        "fragile"
    }

    fn paths(&self) -> Vec<String> {
        vec!["data.v".into()]
    }

    fn start(&self, _path: &str, _results: &Document, _notes: &Document) -> Result<Box<dyn Summary>, String> {
        Ok(Box::new(Self))
    }
}

impl Summary for Fragile {
    fn add(&mut self, value: RawBsonRef<'_>, _ts: Timestamp) {
        assert!(value.as_i32() != Some(13), "unlucky");
    }

    fn write(&self, results: &mut Document, _notes: &mut Document) {
        results.insert("fragile", true);
    }
}

#[test]
fn a_panic_costs_one_sample_and_leaves_no_trace_of_it() {
    let operations = [on_v(&["total"]), vec![Arc::new(Fragile)]].concat();
    let (results, refused) = summarise(&operations, bson!([1, 13, 2, 13]));
    assert_eq!(results, bson!({"total": 3, "fragile": true}));
    assert_eq!(refused, ["a plugin panicked: unlucky"; 2]);
}

#[test]
fn what_cannot_work_is_refused_at_its_place() {
    let max = |fields: Value| json!({"type": "max", "config": fields});
    for (operations, ids, expected) in [
        (json!([max(json!({"data.v": true}))]), "time_only", "id_factory: a rollup is found by"),
        (json!([]), "source_time_document", "rollup_ops: needs at least one"),
        (json!([max(json!({"data": true, "data.v": true}))]), "source_time_document", "in one place"),
        (json!([max(json!({"ts": true}))]), "source_time_document", "ts is fixed"),
        (json!([max(json!({"data": {"v": true}}))]), "source_time_document", "expected true or false"),
    ] {
        let config = json!({"document_period": 1, "rollup_ops": operations, "id_factory": {"type": ids}});
        let faults = faults_of(json!({"storage": {"type": "rollup", "config": config}}));
        assert!(faults.len() == 1 && faults[0].contains(expected), "{faults:?}");
    }
}

/// A source, a time and a value. The sources 1 and 1.0 are one, and so are null and none.
type Drawn = (Option<Bson>, i64, Option<Bson>);

fn drawn() -> impl Strategy<Value = Drawn> {
    let source = prop::sample::select(vec![None, Some(Bson::Null), Some(bson!(1)), Some(bson!(1.0)), Some(bson!("1"))]);
    // Quarters add up exactly in any order.
    let value = prop_oneof![
        4 => (-20..20i32).prop_map(|number| Some(bson!(number))),
        4 => (-80..80).prop_map(|quarters| Some(bson!(f64::from(quarters) / 4.0))),
        1 => Just(Some(bson!("text"))),
        1 => Just(None),
    ];
    (source, -150..150i64, value)
}

fn as_doubles(value: &Bson) -> Bson {
    match value {
        Bson::Document(fields) => Bson::Document(fields.iter().map(|(k, v)| (k.clone(), as_doubles(v))).collect()),
        Bson::Array(items) => items.iter().map(as_doubles).collect(),
        other => Number::of_bson(other).map_or_else(|| other.clone(), |number| number.as_f64().into()),
    }
}

/// What the operations should give for these times and values, in order of first arrival.
fn plainly(samples: &[(i64, f64)]) -> Bson {
    let values = || samples.iter().map(|(_, value)| *value);
    let (mut groups, mut set) = (BTreeMap::<String, f64>::new(), Vec::new());
    for value in values() {
        let group = if value >= 2.5 {
            "2_5"
        } else if value >= -1.0 {
            "-1"
        } else {
            "low"
        };
        *groups.entry(group.into()).or_default() += 1.0;
        set.extend(Some(value).filter(|value| !set.contains(value)));
    }
    bson!({
        "min": values().fold(f64::MAX, f64::min),
        "max": values().fold(f64::MIN, f64::max),
        "count": samples.len() as f64,
        "total": values().sum::<f64>(),
        "first": samples.iter().min_by_key(|(ts, _)| *ts).unwrap().1,
        "last": samples.iter().max_by_key(|(ts, _)| *ts).unwrap().1,
        "set": set,
        "group_count": groups.into_iter().map(|(key, count)| (key, count.into())).collect::<Document>(),
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, failure_persistence: None, ..ProptestConfig::default() })]

    /// Each step is a batch of one partition, which starts some way back from where that partition had got to.
    #[test]
    fn rollups_equal_a_plain_calculation(
        partitions in vec(vec(drawn(), 0..60), 2),
        steps in vec((0..2usize, 0..30usize, 1..30usize), 0..20),
    ) {
        let mut operations = on_v(&["min", "max", "count", "total", "first", "last", "add_to_set"]);
        operations.push(operation("group_count", json!({"data.v": [-1, 2.5]})));
        let mut collection = Collection::new(&operations);
        let (mut expected, mut bad) = (BTreeMap::<String, Vec<(i64, f64)>>::new(), BTreeSet::new());
        let mut reached = [0usize; 2];
        for (partition, back, length) in steps.into_iter().chain([(0, 60, 60), (1, 60, 60)]) {
            let mut batch = Vec::new();
            let offsets = partitions[partition].iter().enumerate().skip(reached[partition].saturating_sub(back));
            for (offset, (source, ts, value)) in offsets.take(length) {
                let position = at(partition as i32, offset);
                let mut content = doc! {"data": value.iter().map(|v| ("v".into(), v.clone())).collect::<Document>()};
                content.extend(source.iter().map(|source| ("source".into(), source.clone())));
                batch.push(sample(*ts, content, position));
                if offset < reached[partition] {
                    continue;
                }
                reached[partition] += 1;
                let start = (*ts as f64 / PERIOD_MS as f64).floor() * PERIOD_MS as f64;
                let id = as_doubles(&bson!({"source": source, "ts": start})).to_string();
                match value.as_ref().map(as_doubles) {
                    Some(Bson::Double(value)) => expected.entry(id).or_default().push((*ts, value)),
                    Some(_) => drop(bad.insert(position)),
                    None => {}
                }
            }
            collection.store(&batch);
        }
        let result = |stored: &Document| (as_doubles(&stored["_id"]).to_string(), as_doubles(&stored["data"]["v"]));
        let results: BTreeMap<_, _> = collection.documents.values().map(result).collect();
        let expected: BTreeMap<_, _> = expected.into_iter().map(|(id, samples)| (id, plainly(&samples))).collect();
        prop_assert_eq!(results, expected);
        prop_assert_eq!(collection.refused.into_keys().collect::<BTreeSet<_>>(), bad);
    }
}
