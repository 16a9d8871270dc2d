//! The bounds on one input.

use crate::fault::Problem;

/// The bounds on one input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The size of one sample as BSON.
    pub sample_bytes: usize,
    /// Levels of documents and arrays, the sample being the first. Never above 100, whatever is set.
    pub depth: usize,
    /// Samples in one input. Never above 2^20, whatever is set.
    pub samples: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { sample_bytes: 4 << 20, depth: 64, samples: 1_000_000 }
    }
}

#[cold]
pub(crate) fn sample_too_large(limit_bytes: usize) -> Box<Problem> {
    Problem::too_large(format!("is larger than the limit for a sample, {limit_bytes} bytes as BSON"))
}
