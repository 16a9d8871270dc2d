//! `periodic`: slice `ts / period`. The original rounded toward zero, so slice 0 spans both sides of 1970.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hvdf_common::plugin::{Registry, Slicing};
use hvdf_common::{Period, SliceId, Timestamp};

pub(super) fn register(registry: &mut Registry) {
    let names = ["periodic", "com.mongodb.hvdf.allocators.PeriodicAllocator"];
    registry.register::<dyn Slicing, Periodic>(&names, |periodic, _| Ok(Arc::new(periodic)));
}

#[derive(serde::Deserialize)]
struct Periodic {
    /// The time that one slice holds.
    period: Period,
}

impl Slicing for Periodic {
    fn slice_of(&self, ts: Timestamp) -> SliceId {
        SliceId::Numbered(ts.millis() / self.period.millis())
    }

    fn span_ms(&self, slice: SliceId) -> Option<RangeInclusive<i64>> {
        let SliceId::Numbered(number) = slice else { return None };
        let nearest_zero = Timestamp::new(number.checked_mul(self.period.millis())?).ok()?.millis();
        let reach = self.period.millis() - 1;
        let first = if number <= 0 { nearest_zero - reach } else { nearest_zero };
        let last = if number >= 0 { nearest_zero + reach } else { nearest_zero };
        Some(first.max(Timestamp::MIN.millis())..=last.min(Timestamp::MAX.millis()))
    }

    fn layout(&self) -> String {
        format!("periodic slices of {} ms", self.period.millis())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_holds_exactly_the_times_of_its_slice() {
        let slicing = Periodic { period: Period::from_millis(10).unwrap() };
        assert_eq!(slicing.span_ms(SliceId::Numbered(0)), Some(-9..=9));
        for (millis, number) in (-35..35).flat_map(|millis| (-4..4).map(move |number| (millis, number))) {
            let slice = SliceId::Numbered(number);
            let inside = slicing.slice_of(Timestamp::new(millis).unwrap()) == slice;
            assert_eq!(slicing.span_ms(slice).unwrap().contains(&millis), inside, "{millis} in {number}");
        }
        assert_eq!(slicing.span_ms(SliceId::Numbered(i64::MAX)), None);
        assert_eq!(slicing.span_ms(SliceId::Whole), None);
    }
}
