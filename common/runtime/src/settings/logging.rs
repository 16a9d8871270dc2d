//! The `logging` settings.

/// `logging`
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Logging {}
