//! Folds samples into one rollup, in memory. A sample is added by all operations or by none, and once a field's
//! summaries exist, adding to them allocates nothing.

use std::sync::Arc;

use bson::{Bson, Document, RawBsonRef};
use foldhash::HashMap;
use hvdf_common::plugin::{RollupOp, Summary};
use hvdf_common::{Number, Position, Refusal, catch_panic, prefetch};

use super::document::RollupDocument;
use super::input::Input;
use crate::excerpt::shortened;
use crate::path::{FieldPath, descend};

/// A configured path, with every operation on it.
pub(super) struct Field {
    pub(super) path: FieldPath,
    pub(super) operations: Vec<Arc<dyn RollupOp>>,
}

pub(super) struct Folded {
    /// `None` where no sample added anything.
    pub(super) changed: Option<RollupDocument>,
    pub(super) refused: Vec<Refusal>,
    /// The samples that have none of the fields.
    pub(super) without_fields: Vec<Position>,
}

/// Adds the samples that the document does not include yet. They come from one partition, in order.
pub(super) fn fold(fields: &[Field], stored: &RollupDocument, samples: &[Input<'_>]) -> Folded {
    let mut samples = samples[stored.included(samples)..].to_vec();
    let Some(last) = samples.last().map(|sample| sample.position()) else {
        return Folded { changed: None, refused: Vec::new(), without_fields: Vec::new() };
    };
    // They lie far apart, between those of other sources.
    for sample in &samples {
        if let Input::Sample(sample) = sample {
            prefetch(sample.bytes());
        }
    }
    let mut panicked = Vec::new();
    loop {
        let (mut pass, mut refused) = (Pass::new(fields, stored.clone()), Vec::new());
        let panics_before = panicked.len();
        samples.retain(|sample| match catch_panic(|| pass.add(*sample)) {
            Ok(added) => {
                refused.extend(added.err().map(|reason| sample.refusal(reason)));
                true
            }
            Err(panic) => {
                panicked.push(sample.refusal(panic));
                false
            }
        });
        // A panic may have left a sample half added, so the rest is folded afresh.
        if panicked.len() > panics_before {
            continue;
        }
        let without_fields = std::mem::take(&mut pass.without_fields);
        let mut changed = catch_panic(|| pass.finish()).flatten().unwrap_or_else(|reason| {
            refused = samples.iter().map(|sample| sample.refusal(&reason)).collect();
            None
        });
        changed.iter_mut().for_each(|document| document.advance(last));
        refused.append(&mut panicked);
        return Folded { changed, refused, without_fields };
    }
}

/// A place in the rollup that values are summarised at: a configured field, or a number inside one.
struct Place<'a> {
    field: &'a Field,
    field_index: usize,
    keys: Vec<&'a str>,
    /// One for each of the field's operations.
    summaries: Vec<Box<dyn Summary>>,
    /// Whether a value has been added.
    used: bool,
}

struct Pass<'a> {
    fields: &'a [Field],
    document: RollupDocument,
    places: Vec<Place<'a>>,
    /// For each field, the index of its own place.
    direct: Vec<Option<usize>>,
    /// For each field, the indexes of the places inside it, by the keys that lead there.
    nested: Vec<HashMap<Vec<&'a str>, usize>>,
    /// The sample at hand: the keys walked inside a field, and each value that was found, with its place.
    inner_keys: Vec<&'a str>,
    values: Vec<(usize, RawBsonRef<'a>)>,
    without_fields: Vec<Position>,
}

impl<'a> Pass<'a> {
    fn new(fields: &'a [Field], document: RollupDocument) -> Self {
        let (direct, nested) = (vec![None; fields.len()], vec![HashMap::default(); fields.len()]);
        Self {
            fields,
            document,
            places: Vec::new(),
            direct,
            nested,
            inner_keys: Vec::new(),
            values: Vec::new(),
            without_fields: Vec::new(),
        }
    }

    fn add(&mut self, sample: Input<'a>) -> Result<(), String> {
        self.values.clear();
        if self.places.last().is_some_and(|place| !place.used) {
            self.forget_unused();
        }
        let mut inner_keys = std::mem::take(&mut self.inner_keys);
        for (index, field) in self.fields.iter().enumerate() {
            sample.summands(index, field, &mut inner_keys, |keys, value| self.collect(index, keys, value))?;
        }
        self.inner_keys = inner_keys;
        if self.values.is_empty() {
            self.without_fields.push(sample.position());
        }
        let ts = sample.ts();
        for (index, value) in &self.values {
            let place = &mut self.places[*index];
            place.summaries.iter_mut().for_each(|summary| summary.add(*value, ts));
            if !std::mem::replace(&mut place.used, true) {
                place.reserve(&mut self.document.results)?;
            }
        }
        Ok(())
    }

    /// A place that only a refused sample asked for has reserved nothing, so a later sample may build over it.
    #[cold]
    fn forget_unused(&mut self) {
        while let Some(place) = self.places.pop_if(|place| !place.used) {
            match &place.keys[place.field.path.keys().count()..] {
                [] => self.direct[place.field_index] = None,
                inner_keys => drop(self.nested[place.field_index].remove(inner_keys)),
            }
        }
    }

    /// Checks a value that lies under `inner_keys` in a field, and holds it for adding. NaN is passed over by all
    /// operations alike, so that a total and a count still give the mean.
    #[inline]
    fn collect(&mut self, field: usize, inner_keys: &[&'a str], value: RawBsonRef<'a>) -> Result<(), String> {
        if Number::of(value).is_some_and(Number::is_nan) {
            return Ok(());
        }
        let known =
            if inner_keys.is_empty() { self.direct[field] } else { self.nested[field].get(inner_keys).copied() };
        let index = match known {
            Some(index) => index,
            None => self.open_place(field, inner_keys)?,
        };
        self.places[index].check(value)?;
        self.values.push((index, value));
        Ok(())
    }

    /// Answers its index.
    #[cold]
    fn open_place(&mut self, field: usize, inner_keys: &[&'a str]) -> Result<usize, String> {
        let keys = self.fields[field].path.keys().chain(inner_keys.iter().copied()).collect();
        self.places.push(Place::open(self.fields, field, keys, &self.document)?);
        let index = self.places.len() - 1;
        match inner_keys {
            [] => self.direct[field] = Some(index),
            _ => drop(self.nested[field].insert(inner_keys.to_vec(), index)),
        }
        Ok(index)
    }

    fn finish(mut self) -> Result<Option<RollupDocument>, String> {
        self.places.retain(|place| place.used);
        for place in &self.places {
            let results = descend(&mut self.document.results, place.keys.iter().copied());
            let results = results.map_err(|key| place.occupied(key))?;
            let mut notes = Document::new();
            place.summaries.iter().for_each(|summary| summary.write(results, &mut notes));
            if !notes.is_empty() {
                let kept = descend(&mut self.document.kept.notes, place.keys.iter().copied());
                kept.map_err(|key| place.occupied(key))?.extend(notes);
            }
        }
        self.document.kept.deleted = false;
        Ok((!self.places.is_empty()).then_some(self.document))
    }
}

impl<'a> Place<'a> {
    fn open(
        fields: &'a [Field],
        field_index: usize,
        keys: Vec<&'a str>,
        document: &RollupDocument,
    ) -> Result<Self, String> {
        let field = &fields[field_index];
        let mut place = Self { field, field_index, keys, summaries: Vec::new(), used: false };
        let nothing = Document::new();
        let (results, notes) = (place.within(&document.results)?, place.within(&document.kept.notes)?);
        let (results, notes, path) = (results.unwrap_or(&nothing), notes.unwrap_or(&nothing), field.path.to_string());
        for operation in &field.operations {
            let summary = operation.start(&path, results, notes).map_err(|cause| place.fault(&**operation, &cause))?;
            place.summaries.push(summary);
        }
        Ok(place)
    }

    fn within<'d>(&self, mut document: &'d Document) -> Result<Option<&'d Document>, String> {
        for key in &self.keys {
            match document.get(key) {
                Some(Bson::Document(inner)) => document = inner,
                Some(_) => return Err(self.occupied(key)),
                None => return Ok(None),
            }
        }
        Ok(Some(document))
    }

    #[inline]
    fn check(&self, value: RawBsonRef<'_>) -> Result<(), String> {
        let mut pairs = self.summaries.iter().zip(&self.field.operations);
        pairs
            .try_for_each(|(summary, operation)| summary.check(value).map_err(|cause| self.fault(&**operation, &cause)))
    }

    /// Marks where the results will stand, so that no later place opens inside one of them.
    fn reserve(&self, results: &mut Document) -> Result<(), String> {
        let results = descend(results, self.keys.iter().copied()).map_err(|key| self.occupied(key))?;
        results.extend(self.field.operations.iter().map(|operation| (operation.key().to_owned(), Bson::Null)));
        Ok(())
    }

    fn fault(&self, operation: &dyn RollupOp, cause: &str) -> String {
        format!("{}: {} {cause}", self.name(), operation.key())
    }

    fn occupied(&self, key: &str) -> String {
        format!(
            "{}: the rollup holds a result under {:?}, where this needs a document",
            self.name(),
            shortened(key, 80)
        )
    }

    fn name(&self) -> String {
        shortened(&self.keys.join("."), 200)
    }
}
