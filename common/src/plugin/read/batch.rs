//! What a read gives, a batch at a time, so that a read of any size takes constant memory.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bson::spec::ElementType;
use bson::{RawDocument, RawDocumentBuf};
use bytes::Bytes;
use mongodb::raw_batch_cursor::RawBatch;

use super::{IntervalSummary, ReadError, SortKey};

/// The results of one read. Query asks for the next batch while it writes the one before.
#[async_trait]
pub trait Batches<T>: Send {
    /// `None` at the end. A batch may be empty.
    async fn next_batch(&mut self) -> Result<Option<T>, ReadError>;

    /// Whether it is known that no batch follows, which saves query a call.
    fn is_finished(&self) -> bool {
        false
    }
}

pub type SampleBatches = Box<dyn Batches<SampleBatch>>;
pub type SummaryBatches = Box<dyn Batches<Vec<IntervalSummary>>>;

/// Batches that are in memory already.
#[async_trait]
impl<T: Send> Batches<T> for std::vec::IntoIter<T> {
    async fn next_batch(&mut self) -> Result<Option<T>, ReadError> {
        Ok(self.next())
    }

    fn is_finished(&self) -> bool {
        self.as_slice().is_empty()
    }
}

/// Samples as the client gets them, and their sort keys, which a projection may have left out of them.
pub struct SampleBatch {
    samples: Documents,
    fetched_bytes: usize,
    key_at: Box<dyn Fn(usize) -> Result<SortKey, ReadError> + Send + Sync>,
}

impl SampleBatch {
    /// `key_at` gives the key of the sample at an index. Query needs only a few keys of each batch.
    pub fn new(
        samples: Documents,
        key_at: impl Fn(usize) -> Result<SortKey, ReadError> + Send + Sync + 'static,
    ) -> Self {
        Self { fetched_bytes: samples.bytes.len(), samples, key_at: Box::new(key_at) }
    }

    /// The same samples with other fields. `samples` has one for each of this batch's.
    pub fn shown_as(self, samples: Documents) -> Self {
        Self { samples, ..self }
    }

    /// The size of the samples that it was made from. Query sizes the next batches by it.
    pub fn fetched_bytes(&self) -> usize {
        self.fetched_bytes
    }

    pub fn samples(&self) -> &Documents {
        &self.samples
    }

    /// The key of the sample at `index`, which must be in the batch.
    pub fn key(&self, index: usize) -> Result<SortKey, ReadError> {
        (self.key_at)(index)
    }
}

/// BSON documents in one shared buffer. A clone copies none of them.
#[derive(Debug, Clone, Default)]
pub struct Documents {
    bytes: Bytes,
    spans: Arc<Vec<Range<usize>>>,
}

impl Documents {
    /// The documents in a reply of MongoDB's, which are not copied.
    pub fn from_reply(reply: RawBatch) -> Result<Self, ReadError> {
        let spans = document_spans(reply.doc_slices()?.as_bytes());
        let spans = spans.ok_or_else(|| ReadError::unexpected("a batch holds something other than documents"))?;
        Ok(Self { bytes: Bytes::from_owner(ReplyArray(reply)), spans: Arc::new(spans) })
    }

    /// Documents that lie end to end, which are not copied.
    pub fn from_concatenated(bytes: Vec<u8>) -> Result<Self, ReadError> {
        let mut spans: Vec<Range<usize>> = Vec::new();
        let mut start = 0;
        while let Some(length) = bytes[start..].first_chunk() {
            let end = bytes.len().min(start + u32::from_le_bytes(*length) as usize);
            RawDocument::from_bytes(&bytes[start..end])?;
            spans.push(start..end);
            start = end;
        }
        Ok(Self { bytes: bytes.into(), spans: Arc::new(spans) })
    }

    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// The bytes of one document, which are not copied.
    #[doc(hidden)]
    pub fn bytes_at(&self, index: usize) -> Bytes {
        self.bytes.slice(self.spans[index].clone())
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &RawDocument> {
        (0..self.len()).map(|index| &self[index])
    }
}

impl std::ops::Index<usize> for Documents {
    type Output = RawDocument;

    #[inline]
    fn index(&self, index: usize) -> &RawDocument {
        RawDocument::from_bytes(&self.bytes[self.spans[index].clone()]).expect("checked when it was added")
    }
}

impl FromIterator<RawDocumentBuf> for Documents {
    fn from_iter<I: IntoIterator<Item = RawDocumentBuf>>(documents: I) -> Self {
        let (mut bytes, mut spans) = (Vec::new(), Vec::new());
        for document in documents {
            let start = bytes.len();
            bytes.extend_from_slice(document.as_bytes());
            spans.push(start..bytes.len());
        }
        Self { bytes: bytes.into(), spans: Arc::new(spans) }
    }
}

/// The array of documents in a reply that is known to have one.
struct ReplyArray(RawBatch);

impl AsRef<[u8]> for ReplyArray {
    fn as_ref(&self) -> &[u8] {
        self.0.doc_slices().map_or(&[], |array| array.as_bytes())
    }
}

/// Where the items of a BSON array are, if all are documents. The `bson` crate's iterator would take a sixth of query's
/// own time, mostly to check the keys.
fn document_spans(array: &[u8]) -> Option<Vec<Range<usize>>> {
    let mut spans = Vec::new();
    let mut end = size_of::<i32>();
    while let [kind, named @ ..] = array.get(end..)?
        && *kind != 0
    {
        if *kind != ElementType::EmbeddedDocument as u8 {
            return None;
        }
        let start = end + named.iter().position(|byte| *byte == 0)? + 2;
        end = start + u32::from_le_bytes(*array.get(start..)?.first_chunk()?) as usize;
        RawDocument::from_bytes(array.get(start..end)?).ok()?;
        spans.push(start..end);
    }
    Some(spans)
}
