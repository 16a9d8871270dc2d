//! What an input has shown so far of how it spells times and numbers.

use crate::time::TimeConventions;

/// How an input spells what can be spelled in two ways. Each is settled once and then stays.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Conventions {
    pub(crate) time: TimeConventions,
    pub(crate) marks: MarksSeen,
}

/// The decimal marks that a table has used in numbers that can be read in only one way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MarksSeen {
    pub(crate) point: bool,
    pub(crate) comma: bool,
}
