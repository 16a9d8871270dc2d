//! `no_slicing`: one collection for all times.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hvdf_common::plugin::{NoConfig, Registry, Slicing};
use hvdf_common::{SliceId, Timestamp};

pub(super) fn register(registry: &mut Registry) {
    let names = ["no_slicing", "com.mongodb.hvdf.allocators.SingleCollectionAllocator"];
    registry.register::<dyn Slicing, NoConfig>(&names, |_, _| Ok(Arc::new(NoSlicing)));
}

struct NoSlicing;

impl Slicing for NoSlicing {
    fn slice_of(&self, _ts: Timestamp) -> SliceId {
        SliceId::Whole
    }

    fn span_ms(&self, slice: SliceId) -> Option<RangeInclusive<i64>> {
        (slice == SliceId::Whole).then_some(Timestamp::MIN.millis()..=Timestamp::MAX.millis())
    }

    fn layout(&self) -> String {
        "no_slicing".into()
    }
}
