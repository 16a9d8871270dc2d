//! A stored document as its reader sees it: a rollup gets `ts` and `source` from its id, and what was fetched only to
//! keep the order is taken out again.

use bson::raw::{CStr, cstr};
use bson::{Document, RawDocument, RawDocumentBuf};

use crate::error::ReadError;
use crate::request::Projection;
use crate::select::Layout;

pub(crate) struct View {
    /// What to ask MongoDB for.
    pub(crate) projection: Document,
    hidden: Vec<&'static str>,
    from_id: Vec<&'static CStr>,
    scratch: RawDocumentBuf,
}

impl View {
    pub(crate) fn new(layout: Layout, projection: &Projection) -> Self {
        let is_rollup = layout == Layout::Rollup;
        let in_id = [cstr!("ts"), cstr!("source")].into_iter();
        Self {
            projection: projection.stored_form(layout.mark_fields(), is_rollup),
            hidden: layout.mark_fields().iter().copied().filter(|field| !projection.shows(field)).collect(),
            from_id: in_id.filter(|field| is_rollup && projection.shows(field.as_str())).collect(),
            scratch: RawDocumentBuf::new(),
        }
    }

    #[inline]
    pub(crate) fn show<'a>(&'a mut self, stored: &'a RawDocument) -> Result<&'a RawDocument, ReadError> {
        if self.hidden.is_empty() && self.from_id.is_empty() {
            return Ok(stored);
        }
        self.scratch = self.rebuild(stored)?;
        Ok(&self.scratch)
    }

    fn rebuild(&self, stored: &RawDocument) -> Result<RawDocumentBuf, ReadError> {
        let mut shown = RawDocumentBuf::new();
        for field in stored {
            let (key, value) = field?;
            if !self.hidden.contains(&key.as_str()) {
                shown.append(key, value);
            }
            let Some(id) = value.as_document().filter(|_| key == "_id") else { continue };
            for name in &self.from_id {
                if let (Some(value), None) = (id.get(name.as_str())?, stored.get(name.as_str())?) {
                    shown.append(name, value);
                }
            }
        }
        Ok(shown)
    }
}
