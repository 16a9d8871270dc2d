//! A stored document as the client sees it: it gets the fields that it has only in its id, and loses those that were
//! fetched only for its sort key.

use std::sync::Arc;

use bson::raw::CStr;
use bson::{Document, RawDocument, RawDocumentBuf};
use hvdf_common::plugin::read::{Documents, Projection, ReadError, SampleBatch};

use super::IdLayout;

pub(super) struct View {
    ids: Arc<dyn IdLayout>,
    /// What to ask MongoDB for.
    pub(super) projection: Document,
    hidden: Vec<&'static str>,
    from_id: Vec<&'static str>,
}

impl View {
    pub(super) fn new(ids: &Arc<dyn IdLayout>, projection: &Projection) -> Self {
        Self {
            ids: ids.clone(),
            projection: ids.stored_projection(projection.spec_keeping(ids.key_fields())),
            hidden: ids.key_fields().iter().copied().filter(|field| !projection.shows(field)).collect(),
            from_id: ids.fields_in_id().iter().copied().filter(|field| projection.shows(field)).collect(),
        }
    }

    pub(super) fn without_fields_from_id(self) -> Self {
        Self { from_id: Vec::new(), ..self }
    }

    /// Documents that need no change are not copied.
    pub(super) fn show(&self, stored: Documents) -> Result<SampleBatch, ReadError> {
        let (ids, keyed) = (self.ids.clone(), stored.clone());
        let batch = SampleBatch::new(stored.clone(), move |index| ids.sort_key(&keyed[index]));
        if self.hidden.is_empty() && self.from_id.is_empty() {
            return Ok(batch);
        }
        Ok(batch.shown_as(stored.iter().map(|document| self.rebuild(document)).collect::<Result<_, _>>()?))
    }

    fn rebuild(&self, stored: &RawDocument) -> Result<RawDocumentBuf, ReadError> {
        let mut shown = RawDocumentBuf::new();
        for field in stored {
            let (key, value) = field?;
            if !self.hidden.contains(&key.as_str()) {
                shown.append(key, value);
            }
            let Some(id) = value.as_document().filter(|_| key == "_id") else { continue };
            for &name in &self.from_id {
                if let (Some(value), None) = (id.get(name)?, stored.get(name)?) {
                    shown.append(<&CStr>::try_from(name)?, value);
                }
            }
        }
        Ok(shown)
    }
}
