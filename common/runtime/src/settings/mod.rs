//! Settings.

mod logging;
mod model;
mod stores;

pub use logging::Logging;
pub use model::*;
pub use stores::StoreAddress;
