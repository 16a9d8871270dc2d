//! The versions of the rules for reading.
//!
//! A direct producer's ids hold a sample's time and its index in the record. So a record that is read again has to be
//! read by the rules that first stored it, and a change to any index, time or source needs a new version.

/// The rules by which an input is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReadVersion {
    /// Those of the first release.
    V1,
    /// Today's.
    #[default]
    V2,
}
