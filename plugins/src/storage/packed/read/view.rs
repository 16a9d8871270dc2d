//! A slice as one read sees it: each sample once, in a fresh block or in a run.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hvdf_common::Outage;
use hvdf_common::plugin::read::{Order, ReadError, Window};

use super::request::Request;
use crate::storage::packed::documents::Run;
use crate::storage::packed::error::Error;
use crate::storage::packed::fetch::{Fetcher, StoredBlock};
use crate::storage::packed::fresh::{FreshRows, rows_that_count};
use crate::storage::packed::key::SampleId;
use crate::storage::packed::listing::{Listing, check_replaced};

/// A read holds its fresh blocks in memory. Writers keep them far below this size as BSON, unless packing fails.
const MAX_FRESH_BYTES: usize = 1 << 30;

pub(super) struct View {
    fresh: Vec<FreshRows>,
    runs: Vec<Run>,
    pub(super) just_deleted: BTreeSet<SampleId>,
}

/// A fresh block or a run.
#[derive(Clone, Copy)]
pub(super) enum Segment<'a> {
    Fresh(&'a FreshRows),
    Run(&'a Run),
}

impl View {
    pub(super) async fn take(request: &Request) -> Result<Self, Error> {
        let listing = Listing::of(&request.fetcher, request.window).await?;
        if listing.fresh.iter().map(|entry| entry.bytes).sum::<usize>() > MAX_FRESH_BYTES {
            let name = request.fetcher.collection_name();
            return Err(Outage::new(format!("too much of {name} is not packed yet: see the channel's state")).into());
        }
        let fresh =
            rows_that_count(&request.fetcher, &listing, request.window, |block| request.selected_sources(block));
        Ok(Self { fresh: fresh.await?, runs: listing.manifest.runs, just_deleted: listing.just_deleted })
    }

    /// A view for reading runs as they are stored.
    pub(super) fn without_deletes() -> Self {
        Self { fresh: Vec::new(), runs: Vec::new(), just_deleted: BTreeSet::new() }
    }

    /// In the order in which a read meets their first samples.
    pub(super) fn segments(&self, order: Order) -> Vec<Segment<'_>> {
        let mut segments: Vec<_> =
            self.runs.iter().map(Segment::Run).chain(self.fresh.iter().map(Segment::Fresh)).collect();
        match order {
            Order::OldestFirst => segments.sort_by_key(|segment| segment.window().first),
            Order::NewestFirst => segments.sort_by_key(|segment| Reverse(segment.window().last)),
        }
        segments
    }

    /// A fresh block that the view holds.
    pub(super) fn fresh_block(&self, id: &str) -> Option<Arc<StoredBlock>> {
        self.fresh.iter().find(|fresh| fresh.block.id == id).map(|fresh| fresh.block.clone())
    }
}

impl Segment<'_> {
    pub(super) fn window(&self) -> Window {
        match self {
            Self::Fresh(fresh) => fresh.block.window(),
            Self::Run(run) => run.window(),
        }
    }

    pub(super) fn count(&self) -> u64 {
        match self {
            Self::Fresh(fresh) => fresh.rows.len() as u64,
            Self::Run(run) => run.count as u64,
        }
    }
}

/// Keeps a read's view, and replaces it when it is out of date.
pub(super) struct Views {
    current: Option<Arc<View>>,
    /// How long one step of the read may go on starting again.
    max_time: Duration,
    step_began: Instant,
}

impl Views {
    pub(super) fn new(request: &Request) -> Self {
        let max_time = match request.fetcher {
            Fetcher::Query { max_time, .. } => max_time,
            Fetcher::Writer(_) => Duration::ZERO,
        };
        Self { current: None, max_time, step_began: Instant::now() }
    }

    pub(super) fn begin_step(&mut self) {
        self.step_began = Instant::now();
    }

    /// Query never cancels a step, so a long one asks this.
    pub(super) fn check_time(&self) -> Result<(), ReadError> {
        if self.step_began.elapsed() > self.max_time { Err(ReadError::TimeLimit) } else { Ok(()) }
    }

    /// The view to read. `request` may only have become narrower since the last call.
    pub(super) async fn current(&mut self, request: &Request) -> Result<Arc<View>, ReadError> {
        loop {
            self.check_time()?;
            if let Some(view) = &self.current {
                return Ok(view.clone());
            }
            match View::take(request).await {
                Ok(view) => self.current = Some(Arc::new(view)),
                Err(error) => self.recover(request, error).await?,
            }
        }
    }

    /// `Ok` means that the step should start again. A block that is missing although its run is live is an error.
    pub(super) async fn recover(&mut self, request: &Request, error: Error) -> Result<(), ReadError> {
        let id = match error {
            Error::Read(error) => return Err(error),
            Error::Gone(id) => id,
        };
        self.current = None;
        check_replaced(&request.fetcher, &id).await
    }
}
