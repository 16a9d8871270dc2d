//! Projections. One that only keeps or leaves out paths is applied here, with MongoDB's meaning, and any other by MongoDB.

use std::collections::HashMap;

use bson::{Bson, Document, RawArray, RawArrayBuf, RawBson, RawBsonRef, RawDocument, RawDocumentBuf, rawdoc};
use hvdf_common::plugin::read::{Projection, ReadError, SliceSelection};

use super::server::Server;

pub(super) enum Projector {
    Whole,
    /// For this a read needs no more than its samples' keys.
    OnlyId,
    Plain(Plain),
    InMongoDb(Server, Document),
}

pub(super) struct Plain {
    /// The paths are those to keep, and not those to leave out.
    keeps: bool,
    paths: Paths,
}

/// Paths by their first key. A path ends where nothing lies under it.
#[derive(Default)]
struct Paths(HashMap<String, Paths>);

impl Projector {
    /// Refuses a projection that MongoDB would, also where the window is empty.
    pub(super) async fn of(projection: &Projection, selection: &SliceSelection) -> Result<Self, ReadError> {
        let spec = projection.spec();
        if spec.is_empty() {
            return Ok(Self::Whole);
        }
        if spec == Projection::only_id().spec() {
            return Ok(Self::OnlyId);
        }
        if let Some(plain) = Plain::of(spec) {
            return Ok(Self::Plain(plain));
        }
        let server = Server::of(selection);
        server.check_projection(spec).await?;
        Ok(Self::InMongoDb(server, spec.clone()))
    }

    pub(super) async fn apply(&self, samples: Vec<RawDocumentBuf>) -> Result<Vec<RawDocumentBuf>, ReadError> {
        match self {
            Self::Whole => Ok(samples),
            Self::OnlyId => samples.iter().map(|sample| Ok(rawdoc! { "_id": sample.get_object_id("_id")? })).collect(),
            Self::Plain(plain) => samples.iter().map(|sample| plain.of_document(&plain.paths, sample)).collect(),
            Self::InMongoDb(server, spec) => server.project(&samples, spec).await,
        }
    }
}

impl Plain {
    fn of(spec: &Document) -> Option<Self> {
        let shows_id = spec.get("_id").map_or(Some(true), flag)?;
        let others: Vec<(&String, bool)> = spec
            .iter()
            .filter(|(path, _)| *path != "_id")
            .map(|(path, value)| Some((path, flag(value)?)))
            .collect::<Option<_>>()?;
        let keeps = others.first().map_or(shows_id, |(_, keeps)| *keeps);
        let mut paths = Paths::default();
        for (path, _) in others {
            paths.add(path)?;
        }
        if shows_id == keeps {
            paths.add("_id")?;
        }
        Some(Self { keeps, paths })
    }

    fn of_document(&self, paths: &Paths, document: &RawDocument) -> Result<RawDocumentBuf, ReadError> {
        let mut projected = RawDocumentBuf::new();
        for field in document {
            let (key, value) = field?;
            match paths.0.get(key.as_str()) {
                Some(inner) if !inner.0.is_empty() => {
                    if let Some(value) = self.of_value(inner, value)? {
                        projected.append(key, value);
                    }
                }
                named if named.is_some() == self.keeps => projected.append(key, value),
                _ => {}
            }
        }
        Ok(projected)
    }

    /// What is left of a value that paths lead into.
    fn of_value(&self, paths: &Paths, value: RawBsonRef<'_>) -> Result<Option<RawBson>, ReadError> {
        Ok(match value {
            RawBsonRef::Document(document) => Some(self.of_document(paths, document)?.into()),
            RawBsonRef::Array(items) => Some(self.of_array(paths, items)?.into()),
            other => (!self.keeps).then(|| other.into()),
        })
    }

    fn of_array(&self, paths: &Paths, items: &RawArray) -> Result<RawArrayBuf, ReadError> {
        let mut projected = RawArrayBuf::new();
        for item in items {
            if let Some(item) = self.of_value(paths, item?)? {
                projected.push(item);
            }
        }
        Ok(projected)
    }
}

impl Paths {
    /// `None` for a path that is not plain, or that is the start of another.
    fn add(&mut self, path: &str) -> Option<()> {
        let (key, rest) = path.split_once('.').map_or((path, None), |(key, rest)| (key, Some(rest)));
        if key.is_empty() || key.starts_with('$') {
            return None;
        }
        match (self.0.get_mut(key), rest) {
            (Some(inner), Some(rest)) if !inner.0.is_empty() => inner.add(rest),
            (Some(_), _) => None,
            (None, rest) => {
                let inner = self.0.entry(key.to_owned()).or_default();
                rest.map_or(Some(()), |rest| inner.add(rest))
            }
        }
    }
}

fn flag(value: &Bson) -> Option<bool> {
    match value {
        Bson::Boolean(flag) => Some(*flag),
        Bson::Int32(number) => Some(*number != 0),
        _ => None,
    }
}
