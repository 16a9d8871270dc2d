//! What an export of InfluxDB 1 has beside its points: statements under `# DDL`, and comments that name a database.

use crate::ReadVersion;
use crate::fault::Excerpt;
use crate::reading::Reading;

const VERBS: [&str; 3] = ["CREATE", "ALTER", "DROP"];
const OBJECTS: [&str; 5] = ["DATABASE", "RETENTION", "CONTINUOUS", "MEASUREMENT", "USER"];

#[derive(Default)]
pub(crate) struct Export {
    first_database: Option<Vec<u8>>,
}

impl Export {
    #[cold]
    pub(super) fn read_comment(&mut self, line: &[u8], reading: &mut Reading) {
        let Some(database) = line.strip_prefix(b"# CONTEXT-DATABASE:").map(<[u8]>::trim_ascii) else { return };
        let first = self.first_database.get_or_insert_with(|| database.to_vec());
        if first != database {
            reading.note(format!(
                "the points of the databases \"{}\" and \"{}\" are read as one; export each alone to keep them apart",
                Excerpt(first),
                Excerpt(database)
            ));
        }
    }
}

/// Whether a line that is no point is a statement such as `CREATE DATABASE shop`.
#[cold]
pub(super) fn is_statement(line: &[u8], version: ReadVersion) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let mut next_is = |names: &[&str]| {
        words.next().is_some_and(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
    };
    version != ReadVersion::V1 && next_is(&VERBS) && next_is(&OBJECTS)
}
