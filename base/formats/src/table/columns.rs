//! Where each column's cell goes in a sample.
//!
//! In a plain table the columns are the fields of `data`. In an export they are paths from the sample's root.

use std::collections::HashMap;

use super::export;
use super::header::{self, Header};
use crate::ReadOptions;
use crate::element::{self, BOOKKEEPING_KEY};
use crate::fault::{Excerpt, Problem, Step};

/// A name is copied for every row, so its length multiplies the work.
const MAX_NAME_BYTES: usize = 1024;
const MAX_FIELDS: usize = 100_000;

/// A field of the sample: the value of a column, or a document of further fields. An export can have both.
pub(super) struct Field {
    pub(super) key: String,
    pub(super) column: Option<usize>,
    /// Indexes into [`Columns::fields`].
    pub(super) children: Vec<usize>,
}

pub(super) struct Columns {
    pub(super) header: Header,
    pub(super) is_export: bool,
    /// The sample's root, then `source`, then the others.
    pub(super) fields: Vec<Field>,
}

impl Columns {
    pub(super) const ROOT: usize = 0;
    pub(super) const SOURCE: usize = 1;

    /// A problem's offset is the index of its column.
    pub(super) fn new(header: Header, options: &ReadOptions) -> Step<Self> {
        let names = &header.names;
        let is_export = header.names[header.time_column] == "ts"
            && (names[0] == "_id" || names.iter().any(|name| name.starts_with("data.")));
        let has_date = names[header.time_column].eq_ignore_ascii_case("date") && header.clock_column.is_none();
        if options.ts_field.is_none() && has_date && header::column_named(names, "time").is_some() {
            return Err(Problem::rule(
                "has both date and time, and time is no time of day: ts_field says which one counts",
            )
            .at(header.time_column));
        }
        let source_column = match &options.source_field {
            None => header::column_named(names, "source"),
            Some(field) => Some(header::column_named(names, field).ok_or_else(|| {
                let names = header::list(names);
                Problem::rule(format!("has no column \"{}\", which source_field names; it has {names}", Excerpt(field)))
            })?),
        };
        let mut tree = Tree { fields: vec![Field::new(String::new())], by_key: HashMap::new() };
        tree.child(Self::ROOT, "source".to_owned());
        for (column, name) in names.iter().enumerate() {
            let path = match name.as_str() {
                _ if column == header.time_column || Some(column) == header.clock_column => continue,
                _ if Some(column) == source_column => vec!["source".to_owned()],
                _ if *name == names[header.time_column] => return Err(repeated(name).at(column)),
                _ if is_export => export::read_heading(name),
                "" => vec!["data".to_owned(), format!("column{}", column + 1)],
                _ => vec!["data".to_owned(), name.clone()],
            };
            tree.add(path, column, name, options).map_err(|problem| problem.at(column))?;
        }
        Ok(Self { header, is_export, fields: tree.fields })
    }
}

impl Field {
    fn new(key: String) -> Self {
        Self { key, column: None, children: Vec::new() }
    }
}

struct Tree {
    fields: Vec<Field>,
    by_key: HashMap<(usize, String), usize>,
}

impl Tree {
    fn add(&mut self, path: Vec<String>, column: usize, name: &str, options: &ReadOptions) -> Step<()> {
        let max_depth = options.limits.depth.min(element::MAX_DEPTH);
        match path[0].as_bytes() {
            b"_id" => return Ok(()),
            b"ts" => return Err(repeated("ts")),
            BOOKKEEPING_KEY => return Err(element::reserved_key()),
            _ if path.len() > max_depth => {
                return Err(Problem::too_large(format!("is nested deeper than the limit, {max_depth} levels")));
            }
            _ if name.len() > MAX_NAME_BYTES => {
                return Err(Problem::too_large(format!("has a name longer than {MAX_NAME_BYTES} bytes")));
            }
            _ if self.fields.len() > MAX_FIELDS => {
                return Err(Problem::too_large(format!("has more than {MAX_FIELDS} fields")));
            }
            _ => {}
        }
        let mut field = Columns::ROOT;
        let allows_dollar_keys = options.allows_dollar_keys_in(path[0].as_bytes());
        for (level, key) in path.into_iter().enumerate() {
            if level == 1 && allows_dollar_keys {
                element::check_no_nul(key.as_bytes())?;
            } else {
                element::check_key(key.as_bytes())?;
            }
            field = self.child(field, key);
        }
        self.fields[field].column.replace(column).map_or(Ok(()), |_| Err(repeated(name)))
    }

    fn child(&mut self, parent: usize, key: String) -> usize {
        *self.by_key.entry((parent, key.clone())).or_insert_with(|| {
            let index = self.fields.len();
            self.fields.push(Field::new(key));
            self.fields[parent].children.push(index);
            index
        })
    }
}

fn repeated(name: &str) -> Box<Problem> {
    Problem::rule(format!("has two columns named \"{}\"", Excerpt(name)))
}
