//! Asks the storage whether it has single samples.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use hvdf_common::mongo::Slice;
use hvdf_common::{Outage, Sample, SliceName, catch_panic};

use super::destination::Destination;
use crate::panic::catch_panic_async;

pub(super) struct Lookup<'a> {
    destination: &'a Destination,
    slices: HashMap<SliceName, Option<Slice>>,
}

impl<'a> Lookup<'a> {
    pub(super) fn new(destination: &'a Destination) -> Self {
        Self { destination, slices: HashMap::new() }
    }

    pub(super) async fn is_stored(&mut self, sample: &Sample) -> Result<bool, Outage> {
        let destination = self.destination;
        let Ok(name) = catch_panic(|| destination.slice_with(sample.ts())) else { return Ok(false) };
        if let Entry::Vacant(unopened) = self.slices.entry(name)
            && let Some(slice) = unopened.insert(destination.existing_slice(name).await?)
        {
            slice.await_majority().await?;
        }
        let Some(slice) = &self.slices[&name] else { return Ok(false) };
        catch_panic_async(destination.layout_of(name)?.storage.holds(slice, sample)).await.unwrap_or(Ok(false))
    }
}
