//! `time_only`: the ObjectId that every sample travels with, which starts with its time.

use std::sync::Arc;

use bson::{Bson, RawBson};
use hvdf_common::plugin::{IdFactory, IdShape, NoConfig, Registry};
use hvdf_common::{Sample, Timestamp, time_of_id};

pub(super) fn register(registry: &mut Registry) {
    let names = ["time_only", "com.mongodb.hvdf.oid.HiDefTimeIdFactory"];
    registry.register::<dyn IdFactory, NoConfig>(&names, |_, _| Ok(Arc::new(TimeOnly)));
}

struct TimeOnly;

impl IdFactory for TimeOnly {
    fn id(&self, sample: &Sample) -> RawBson {
        sample.generated_id().into()
    }

    fn layout(&self) -> String {
        "time_only".into()
    }

    fn time_of(&self, id: &Bson) -> Option<Timestamp> {
        time_of_id(id.as_object_id()?)
    }

    fn shape(&self) -> IdShape {
        IdShape::TimeOnly
    }
}
