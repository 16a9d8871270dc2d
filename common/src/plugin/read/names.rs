//! What the lists of sources and of fields share: of any number of names, they keep the first page in bounded memory.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::{Documents, Order, Projection, ReadError, SampleRequest, SliceSelection, StorageReader};

/// A page ends early once its names take this much memory.
const MAX_PAGE_BYTES: usize = 8 << 20;
/// What a name costs beside its own bytes.
const ENTRY_BYTES: usize = 80;
const BATCH_BYTES: usize = 1 << 20;
/// Samples are read in batches of [`BATCH_BYTES`], going by the size of the newest few.
const PROBED_SAMPLES: u64 = 100;

/// Which names a list is to hold. Names are in the order of their UTF-8 bytes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct NameSearch {
    /// What each name starts with.
    pub prefix: String,
    /// Where the page starts: the [`next`](NamePage::next) of the page before, or empty.
    pub start: String,
    /// The most names to keep: at least one.
    pub limit: usize,
}

impl NameSearch {
    /// The first names of all.
    pub fn first(limit: usize) -> Self {
        Self { prefix: String::new(), start: String::new(), limit }
    }
}

/// The first items that were found, in the order of their names.
#[derive(Debug)]
#[non_exhaustive]
pub struct NamePage<T> {
    pub items: Vec<T>,
    /// Where the next page starts, if more were found.
    pub next: Option<String>,
}

/// A storage adds to it while query waits, so what has been found is there also if the time runs out.
pub(super) struct NameList<T> {
    names: Mutex<Names<T>>,
    is_closed: AtomicBool,
}

pub(super) struct Names<T> {
    search: NameSearch,
    kept: BTreeMap<String, T>,
    bytes: usize,
    /// The least name for which there was no room.
    first_left_out: Option<String>,
}

impl<T: Default> NameList<T> {
    pub(super) fn new(search: NameSearch) -> Self {
        let names = Names { search, kept: BTreeMap::new(), bytes: 0, first_left_out: None };
        Self { names: Mutex::new(names), is_closed: AtomicBool::new(false) }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Names<T>> {
        self.names.lock()
    }

    pub(super) fn check_open(&self) -> Result<(), ReadError> {
        if self.is_closed.load(Ordering::Relaxed) { Err(ReadError::TimeLimit) } else { Ok(()) }
    }

    /// Takes what has been found, and tells the storage to stop.
    pub(super) fn close<I>(&self, to_item: impl Fn(String, T) -> I) -> NamePage<I> {
        self.is_closed.store(true, Ordering::Relaxed);
        let mut names = self.lock();
        let kept = std::mem::take(&mut names.kept);
        let last = kept.last_key_value().map_or("", |(name, _)| name);
        let next = names.first_left_out.as_deref().map(|left_out| shortest_start(last, left_out).to_owned());
        NamePage { items: kept.into_iter().map(|(name, value)| to_item(name, value)).collect(), next }
    }

    /// Gives `add` a slice's selected samples, newest first.
    pub(super) async fn read_samples<R: StorageReader + ?Sized>(
        &self,
        reader: &R,
        selection: &SliceSelection,
        projection: Projection,
        add: impl Fn(&Documents) -> Result<(), ReadError> + Send,
    ) -> Result<(), ReadError> {
        let mut request =
            SampleRequest { projection, limit: Some(PROBED_SAMPLES), ..SampleRequest::new(Order::NewestFirst) };
        loop {
            let (mut count, mut bytes) = (0, 0);
            self.check_open()?;
            let mut batches = reader.samples(selection, &request).await?;
            while let Some(batch) = batches.next_batch().await? {
                add(batch.samples())?;
                count += batch.samples().len();
                bytes += batch.fetched_bytes();
                self.check_open()?;
            }
            if request.limit.take().is_none_or(|limit| (count as u64) < limit) {
                return Ok(());
            }
            request.batch_samples = (BATCH_BYTES * count).div_ceil(bytes.max(1)) as u64;
        }
    }
}

impl<T: Default> Names<T> {
    /// Adds a name if it belongs on the page, and lets `update` change what is known of it.
    #[inline]
    pub(super) fn add(&mut self, name: &str, update: impl FnOnce(&mut T)) {
        let is_past_the_page = self.first_left_out.as_deref().is_some_and(|left_out| name >= left_out);
        if is_past_the_page || !name.starts_with(&self.search.prefix) || name < self.search.start.as_str() {
            return;
        }
        if let Some(known) = self.kept.get_mut(name) {
            return update(known);
        }
        update(self.kept.entry(name.to_owned()).or_default());
        self.bytes += name.len() + ENTRY_BYTES;
        while (self.kept.len() > self.search.limit || (self.bytes > MAX_PAGE_BYTES && self.kept.len() > 1))
            && let Some((last, _)) = self.kept.pop_last()
        {
            self.bytes -= last.len() + ENTRY_BYTES;
            self.first_left_out = Some(last);
        }
    }
}

/// The shortest beginning of `next` that sorts after `last`. It has to fit in a URL, and a name may be long.
fn shortest_start<'a>(last: &str, next: &'a str) -> &'a str {
    let shared = last.bytes().zip(next.bytes()).take_while(|(one, other)| one == other).count();
    &next[..next.ceil_char_boundary(shared + 1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page_of(names: &[String], search: NameSearch) -> NamePage<(String, u32)> {
        let list = NameList::<u32>::new(search);
        names.iter().for_each(|name| list.lock().add(name, |count| *count += 1));
        list.close(|name, count| (name, count))
    }

    #[test]
    fn pages_have_each_name_once_and_in_order() {
        let names: Vec<String> = (0..600).map(|n| format!("{}{}", ["é", "è", "x"][n % 3], n * 7 % 300)).collect();
        let mut expected: Vec<_> = names.iter().filter(|name| name.starts_with('é')).map(|n| (n.clone(), 2)).collect();
        expected.sort();
        expected.dedup();
        for limit in [1, 7, 100, 101] {
            let (mut found, mut next) = (Vec::new(), Some(String::new()));
            while let Some(start) = next {
                let page = page_of(&names, NameSearch { prefix: "é".into(), start, limit });
                assert!(page.items.len() == limit || page.next.is_none());
                found.extend(page.items);
                next = page.next;
            }
            assert_eq!(found, expected, "{limit}");
        }
    }

    #[test]
    fn a_page_of_long_names_ends_early_and_the_next_has_a_short_start() {
        let names: Vec<String> = ["é", "c", "è", "a"].map(|first| format!("{first}{}", "x".repeat(3 << 20))).into();
        let page = page_of(&names, NameSearch::first(100));
        assert_eq!((page.items.len(), page.next.as_deref()), (2, Some("è")));
    }
}
