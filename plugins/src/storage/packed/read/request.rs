//! Which samples a read is about, in the form that blocks and directories are compared with.

use std::ops::Bound;
use std::sync::Arc;

use bson::{Bson, RawBson, RawBsonRef};
use foldhash::HashSet;
use hvdf_common::equality_key;
use hvdf_common::mongo::Slice;
use hvdf_common::plugin::read::{Order, ReadError, SliceSelection, Window};

use super::filter::Condition;
use super::server::Server;
use crate::storage::packed::documents::DirectoryEntry;
use crate::storage::packed::fetch::{Fetcher, StoredBlock};
use crate::storage::packed::key::{ANY_SOURCE, SampleKey, SourceHash, source_hash};

/// Up to this many sources are looked up in a directory. For more, each source of the directory is looked up in them.
const FEW_SOURCES: usize = 16;

#[derive(Clone)]
pub(super) struct Request {
    pub(super) fetcher: Fetcher,
    pub(super) window: Window,
    pub(super) lower: Bound<SampleKey>,
    pub(super) upper: Bound<SampleKey>,
    sources: Option<Arc<Sources>>,
    pub(super) filter: Option<Filter>,
    /// The read only counts its rows.
    pub(super) only_counts: bool,
}

#[derive(Default)]
struct Sources {
    hashes: HashSet<SourceHash>,
    equality_keys: HashSet<Vec<u8>>,
}

#[derive(Clone)]
pub(super) struct Filter {
    pub(super) document: Arc<bson::Document>,
    /// Set where it is simple enough to run over columns.
    pub(super) condition: Option<Arc<Condition>>,
    /// Judges the samples that the columns cannot.
    pub(super) server: Server,
}

impl Request {
    /// Refuses a filter that MongoDB would, also where the window is empty.
    pub(super) async fn of(selection: &SliceSelection) -> Result<Self, ReadError> {
        let mut filter = None;
        if let Some(document) = selection.filter.clone() {
            let server = Server::of(selection);
            let condition = Condition::compile(&document).map(Into::into);
            if condition.is_none() {
                server.check_filter(&document).await?;
            }
            filter = Some(Filter { document, condition, server });
        }
        Ok(Self {
            fetcher: Fetcher::of(selection),
            window: selection.window,
            lower: SampleKey::of_start(&selection.lower, Order::OldestFirst)?,
            upper: SampleKey::of_start(&selection.upper, Order::NewestFirst)?,
            sources: selection.sources.as_deref().map(Sources::of).transpose()?.map(Into::into),
            filter,
            only_counts: false,
        })
    }

    pub(super) fn in_writer(slice: &Slice, window: Window, source: &Bson) -> Result<Self, ReadError> {
        Ok(Self {
            fetcher: Fetcher::Writer(slice.clone()),
            window,
            lower: Bound::Unbounded,
            upper: Bound::Unbounded,
            sources: Some(Sources::of(std::slice::from_ref(source))?.into()),
            filter: None,
            only_counts: false,
        })
    }

    /// Leaves out this key, and all that a read in this order meets before it.
    pub(super) fn go_past(&mut self, key: SampleKey, order: Order) {
        match order {
            Order::OldestFirst => {
                self.window = self.window.within(key.id.ts, i64::MAX);
                self.lower = Bound::Excluded(key);
            }
            Order::NewestFirst => {
                self.window = self.window.within(i64::MIN, key.id.ts);
                self.upper = Bound::Excluded(key);
            }
        }
    }

    pub(super) fn overlaps(&self, window: Window) -> bool {
        !self.window.within(window.first, window.last).is_empty()
    }

    /// Whether a key bound lies within this window.
    pub(super) fn has_bound_in(&self, window: Window) -> bool {
        [self.lower, self.upper].iter().any(|bound| match bound {
            Bound::Included(key) | Bound::Excluded(key) => window.contains(key.id.ts),
            Bound::Unbounded => false,
        })
    }

    /// Whether every sample of this window is selected.
    pub(super) fn takes_all_of(&self, window: Window) -> bool {
        self.filter.is_none() && self.takes_all_matches_of(window)
    }

    /// The same for every sample that matches the filter.
    pub(super) fn takes_all_matches_of(&self, window: Window) -> bool {
        self.window.within(window.first, window.last) == window && !self.has_bound_in(window) && self.sources.is_none()
    }

    pub(super) fn may_select_from(&self, entry: &DirectoryEntry) -> bool {
        self.overlaps(entry.window())
            && match (self.lower, self.upper, &self.sources) {
                (Bound::Included(lower), Bound::Included(upper), _) if lower == upper => entry.has_source(lower.source),
                (_, _, None) => true,
                (_, _, Some(sources)) if sources.hashes.len() <= FEW_SOURCES => {
                    sources.hashes.iter().chain([&ANY_SOURCE]).any(|source| entry.has_source(*source))
                }
                _ => entry.sources().any(|source| self.may_select(source)),
            }
    }

    /// Whether a source of this hash may be selected.
    pub(super) fn may_select(&self, source: SourceHash) -> bool {
        self.sources.as_ref().is_none_or(|sources| source == ANY_SOURCE || sources.hashes.contains(&source))
    }

    /// For each of a block's sources, whether it is selected.
    pub(super) fn selected_sources(&self, block: &StoredBlock) -> Vec<bool> {
        let Some(sources) = &self.sources else { return vec![true; block.sources.len()] };
        let is_selected = |(source, hash): (RawBsonRef<'_>, &SourceHash)| {
            let mut items = source.as_array().into_iter().flatten().map_while(Result::ok);
            (sources.hashes.contains(hash) && sources.has(source)) || items.any(|item| sources.has(item))
        };
        block.sources.iter().zip(&block.source_hashes).map(is_selected).collect()
    }
}

impl Sources {
    fn of(wanted: &[Bson]) -> Result<Self, ReadError> {
        let mut sources = Self::default();
        for source in wanted {
            let source = RawBson::try_from(source.clone())?;
            sources.hashes.insert(source_hash(source.as_raw_bson_ref()));
            sources.equality_keys.insert(equality_key(source.as_raw_bson_ref()));
        }
        Ok(sources)
    }

    fn has(&self, source: RawBsonRef<'_>) -> bool {
        self.equality_keys.contains(&equality_key(source))
    }
}
