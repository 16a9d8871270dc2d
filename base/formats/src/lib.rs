//! Samples as bytes: JSON, CSV and line protocol to BSON, and BSON back to JSON.
//!
//! Whatever this crate accepts, MongoDB can store, and what it writes it reads back with the same values.
//! Input that could mean two things is refused, with the option that settles it.
//!
//! Imports run one way. Each line uses only those below it:
//!
//! | modules | job |
//! | --- | --- |
//! | `stream`, `reader` | read a whole input, in windows or at once |
//! | `json_samples`, `table`, `line_protocol` | read the samples of one format |
//! | `reading` | collects samples and rejects, within the limits |
//! | `options` | says how to read |
//! | `record_key` | reads a Kafka record's key |
//! | `json`, `conventions`, `fields` | read and write JSON values; remember an input's spellings; find fields by path |
//! | `time`, `text`, `element`, `literal`, `limits`, `parsed`, `compression`, `registry` | the pieces that all share |
//! | `format`, `version`, `fault` | the words that all share |

mod compression;
mod conventions;
mod element;
mod fault;
mod fields;
mod format;
pub mod json;
mod json_samples;
mod limits;
mod line_protocol;
mod literal;
mod options;
mod parsed;
mod reader;
mod reading;
mod record_key;
mod registry;
pub mod stream;
pub mod table;
pub mod text;
pub mod time;
mod version;

pub use compression::decompress;
pub use element::{BOOKKEEPING_FIELD, DOLLAR_KEY_PARENTS, close_document, open as open_document, push_key};
pub use fault::{Fault, FaultKind};
pub use format::Format;
pub use limits::Limits;
pub use options::ReadOptions;
pub use parsed::{Parsed, ParsedSample, Reject};
pub use reader::{SampleReader, read_samples};
pub use registry::split_registry_prefix;
pub use time::timestamp::Timestamp;
pub use version::ReadVersion;
