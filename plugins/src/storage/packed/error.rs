//! How work on a packed slice can fail.

use hvdf_common::Outage;
use hvdf_common::plugin::read::ReadError;

#[derive(Debug)]
pub(super) enum Error {
    /// The document with this id was listed, and is not there. Mostly the packer has just replaced it.
    Gone(String),
    Read(ReadError),
}

impl<E: Into<ReadError>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Read(error.into())
    }
}

impl Error {
    pub(super) fn into_outage(self) -> Outage {
        match self {
            Self::Gone(id) => Outage::stale(format!("the block {id} is gone")),
            Self::Read(error) => error.into(),
        }
    }
}
