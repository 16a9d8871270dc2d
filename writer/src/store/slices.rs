//! Hands samples and deletes to the channel's storage, slice by slice. A plugin's panic costs the one sample that
//! causes it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use futures_util::future;
use hvdf_common::mongo::{DeadLetter, Slice};
use hvdf_common::plugin::Refusals;
use hvdf_common::record::{DELETE_FORMAT, Delete, Encoding};
use hvdf_common::{Outage, Position, Refusal, Sample, SliceId, catch_panic};

use super::Destination;
use super::letters::{self, Letters};
use crate::consume::Record;
use crate::decode;
use crate::stall::unwound;

const SLICES_AT_ONCE: usize = 4;

type BySlice<'a> = Vec<(SliceId, Cow<'a, [Sample]>)>;

impl Destination<'_> {
    pub(super) async fn store_samples(&self, samples: &[Sample], letters: &Letters<'_>) -> Result<(), Outage> {
        let (groups, refusals) = self.by_slice(samples);
        letters.refuse(refusals).await?;
        for groups in groups.chunks(SLICES_AT_ONCE) {
            // Each runs to its end, since the driver's futures must not be dropped midway.
            let stored =
                future::join_all(groups.iter().map(|(id, samples)| self.store_in(*id, samples, letters))).await;
            stored.into_iter().collect::<Result<(), Outage>>()?;
        }
        Ok(())
    }

    fn by_slice<'s>(&self, samples: &'s [Sample]) -> (BySlice<'s>, Vec<Refusal>) {
        let slice_of = |sample: &Sample| catch_panic(|| self.channel.slice_of(sample.ts()));
        // Slices rise with time, so a batch whose ends share one needs no sorting.
        let ends = samples.iter().min_by_key(|sample| sample.ts()).zip(samples.iter().max_by_key(|sample| sample.ts()));
        if let Some((Ok(first), Ok(last))) = ends.map(|(first, last)| (slice_of(first), slice_of(last)))
            && first == last
        {
            return (vec![(first, Cow::Borrowed(samples))], Vec::new());
        }
        let (mut groups, mut refusals) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for sample in samples {
            match slice_of(sample) {
                Ok(id) => groups.entry(id).or_default().push(sample.clone()),
                Err(panic) => refusals.push(sample.refusal(panic)),
            }
        }
        (groups.into_iter().map(|(id, samples)| (id, Cow::Owned(samples))).collect(), refusals)
    }

    async fn store_in(&self, id: SliceId, samples: &[Sample], letters: &Letters<'_>) -> Result<(), Outage> {
        let slice = self.slice(id, true).await?.ok_or_else(|| Outage::stale("the slice was dropped"))?;
        // Storing twice changes nothing, so after a panic the halves are tried in order until one sample is left.
        let mut parts = vec![Cow::Borrowed(samples)];
        while let Some(part) = parts.pop() {
            let panic = match unwound(self.channel.storage.store(&slice, &part, letters)).await {
                Ok(stored) => {
                    stored?;
                    continue;
                }
                Err(panic) => panic,
            };
            let mut first: Vec<_> = part.iter().filter(|sample| !letters.has(sample)).cloned().collect();
            if first.len() <= 1 {
                letters.refuse(first.iter().map(|sample| sample.refusal(&panic)).collect()).await?;
            } else {
                parts.extend([first.split_off(first.len() / 2).into(), first.into()]);
            }
        }
        Ok(())
    }

    pub(super) async fn holds(&self, sample: &Sample) -> Result<bool, Outage> {
        let Ok(id) = catch_panic(|| self.channel.slice_of(sample.ts())) else { return Ok(false) };
        let Some(slice) = self.slice(id, false).await? else { return Ok(false) };
        unwound(self.channel.storage.holds(&slice, sample)).await.unwrap_or(Ok(false))
    }

    pub(super) async fn delete(&self, delete: &Delete, position: Position, records: &[Record]) -> Result<(), Outage> {
        let only = catch_panic(|| Some(self.channel.slice_of(self.channel.storage.id_factory().time_of(&delete.id)?)));
        let ids = match only.ok().flatten() {
            Some(id) => vec![id],
            None => self.mongo.slices(&self.channel.key).await?,
        };
        for id in ids {
            let Some(slice) = self.slice(id, false).await? else { continue };
            let panic = match unwound(self.channel.storage.delete(&slice, delete, position)).await {
                Ok(deleted) => deleted.map(|()| None)?,
                Err(panic) => Some(panic),
            };
            if let Some((panic, record)) = panic.zip(letters::record_at(records, position.offset)) {
                let (encoding, arrival_ms) = (Encoding::own(DELETE_FORMAT), decode::arrival_ms(record));
                return letters::add(self, &[DeadLetter::new(position, &panic, &record.value, encoding, arrival_ms)])
                    .await;
            }
        }
        Ok(())
    }

    /// `None` where it is missing and is not to be made.
    async fn slice(&self, id: SliceId, to_write: bool) -> Result<Option<Slice>, Outage> {
        if let Some(slice) = self.state.slice(&self.record, id) {
            return Ok(Some(slice.through(self.mongo)));
        }
        let slice = match to_write {
            true => Some(self.mongo.ensure_slice(&self.channel, id).await?),
            false => self.mongo.open_slice(&self.channel.key, id).await?,
        };
        let Some(slice) = slice else { return Ok(None) };
        // The collection is this channel's, and not a later one's of the same name, only if the channel still stands.
        let now = self.mongo.catalog_entry(&self.channel.key).await?;
        if now.deleting || now.incarnation != self.record.incarnation {
            return Err(Outage::stale("the channel was deleted"));
        }
        if to_write {
            self.state.keep_slice(&self.record, id, slice.clone());
        }
        Ok(Some(slice))
    }
}
