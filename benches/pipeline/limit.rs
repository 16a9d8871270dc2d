//! The limit: ready-made BSON, inserted by the driver into an ordinary collection, as durably as a writer does.

use std::num::NonZeroUsize;

use bson::{RawDocumentBuf, doc};
use futures_util::{StreamExt, stream};
use mongodb::options::{Acknowledgment, WriteConcern};

use crate::harness::{Bed, block_on};
use crate::meter::{Meter, Run};
use crate::options::Case;
use crate::workload::BATCH_SAMPLES;
use crate::{Bench, SCALE_FACTOR};

const TRIAL_SIZES: [usize; 3] = [2000, 10_000, 40_000];
const TRIAL_IN_FLIGHT: [usize; 3] = [2, 4, 8];
const TRIAL_SAMPLES: usize = 640_000;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    batch_size: usize,
    in_flight: usize,
}

impl Shape {
    pub(crate) fn parse(text: &str) -> anyhow::Result<Self> {
        let (size, count) = text.split_once(',').ok_or_else(|| anyhow::anyhow!("expected SIZE,COUNT"))?;
        Ok(Self { batch_size: size.parse::<NonZeroUsize>()?.get(), in_flight: count.parse::<NonZeroUsize>()?.get() })
    }
}

pub(crate) struct Limit {
    /// Never freed, so that tasks can borrow them.
    documents: &'static [RawDocumentBuf],
    shape: Shape,
}

impl Limit {
    /// Finds the best batch size and concurrency, unless the options give them.
    pub(crate) fn tune(bench: &Bench) -> Self {
        let samples = bench.options.batches() * BATCH_SAMPLES;
        let factor = if bench.options.wants(Case::Scale) { SCALE_FACTOR } else { 1 };
        let documents = &*(0..samples * factor).map(|n| bench.workload.bson(n)).collect::<Vec<_>>().leak();
        let shape = bench.options.limit_shape.unwrap_or_else(|| {
            let shapes = TRIAL_SIZES.map(|batch_size| TRIAL_IN_FLIGHT.map(|in_flight| Shape { batch_size, in_flight }));
            let trial = |&shape| (insert(bench, &documents[..samples.min(TRIAL_SAMPLES)], shape).rate as u64, shape);
            shapes.as_flattened().iter().map(trial).max_by_key(|(rate, _)| *rate).unwrap().1
        });
        println!("The limit inserts batches of {}, {} at a time.", shape.batch_size, shape.in_flight);
        Self { documents, shape }
    }

    pub(crate) fn measure(&self, bench: &Bench, batches: usize) -> Run {
        insert(bench, &self.documents[..batches * BATCH_SAMPLES], self.shape)
    }
}

fn insert(bench: &Bench, documents: &'static [RawDocumentBuf], shape: Shape) -> Run {
    let bed = Bed::on(bench.services.clone());
    block_on(bed.feed_db().create_collection("limit")).unwrap();
    let collection = bed.feed_db().collection::<RawDocumentBuf>("limit");
    let durable = WriteConcern::builder().w(Acknowledgment::Majority).journal(true).build();
    let insert_batch = |batch: &'static [RawDocumentBuf]| {
        let (collection, durable) = (collection.clone(), durable.clone());
        tokio::spawn(async move { collection.insert_many(batch).ordered(false).write_concern(durable).await.map(drop) })
    };
    let meter = Meter::start(&bench.services, &[]);
    let inserts = stream::iter(documents.chunks(shape.batch_size)).map(insert_batch).buffer_unordered(shape.in_flight);
    block_on(inserts.for_each(async |outcome| outcome.unwrap().unwrap()));
    let run = meter.stop(documents.len());
    assert_eq!(
        block_on(collection.count_documents(doc! {})).unwrap() as usize,
        documents.len(),
        "the inserted samples"
    );
    run
}
