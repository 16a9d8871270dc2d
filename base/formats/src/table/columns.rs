//! Where each column's cell goes in a sample.
//!
//! In a plain table the columns are the fields of `data`. In an export they are paths from the sample's root.

use std::collections::{HashMap, HashSet};

use super::header::{self, Header};
use super::{clock, export};
use crate::element::{self, BOOKKEEPING_KEY};
use crate::fault::{Excerpt, Problem, Step};
use crate::{ReadOptions, ReadVersion, record_key};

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
    /// The time of day, where it has a column of its own.
    pub(super) clock_column: Option<usize>,
    pub(super) source_column: Option<usize>,
    /// For each column, whether the option `text` names it.
    pub(super) is_text: Vec<bool>,
    /// The sample's root, then `source`, then the others.
    pub(super) fields: Vec<Field>,
}

impl Columns {
    pub(super) const ROOT: usize = 0;
    pub(super) const SOURCE: usize = 1;

    /// A problem's offset is the index of its column.
    pub(super) fn new(mut header: Header, options: &ReadOptions, notes: &mut Vec<String>) -> Step<Self> {
        let is_export = header.names[header.time_column] == "ts"
            && (header.names[0] == "_id" || header.names.iter().any(|name| name.starts_with("data.")));
        if !is_export && options.version != ReadVersion::V1 {
            notes.extend(number_repeats(&mut header.names));
        }
        let names = &header.names;
        let mut is_text = vec![false; names.len()];
        for column in options.text_columns.iter().flatten().filter_map(|name| header::column_named(names, name)) {
            is_text[column] = true;
        }
        let source_column = source_column(names, options)?;
        let is_free = |column: usize| !is_export && !is_text[column] && Some(column) != source_column;
        let clock_column = clock::find(&header, is_free, options, notes)?;
        let mut tree = Tree { fields: vec![Field::new(String::new())], by_key: HashMap::new() };
        tree.child(Self::ROOT, "source".to_owned());
        for (column, name) in names.iter().enumerate() {
            let path = match name.as_str() {
                _ if column == header.time_column || Some(column) == clock_column => continue,
                _ if Some(column) == source_column => vec!["source".to_owned()],
                _ if *name == names[header.time_column] => return Err(repeated(name).at(column)),
                _ if is_export => export::read_heading(name),
                "" => vec!["data".to_owned(), format!("column{}", column + 1)],
                _ => vec!["data".to_owned(), name.clone()],
            };
            tree.add(path, column, name, options).map_err(|problem| problem.at(column))?;
        }
        Ok(Self { header, is_export, clock_column, source_column, is_text, fields: tree.fields })
    }
}

fn source_column(names: &[String], options: &ReadOptions) -> Step<Option<usize>> {
    let Some(field) = &options.source_field else { return Ok(header::column_named(names, "source")) };
    match header::column_named(names, field) {
        None if record_key::is_named_by(field) && options.version != ReadVersion::V1 => Ok(None),
        None => Err(header::no_column(names, field, "source_field")),
        found => Ok(found),
    }
}

/// Makes the second `Usage` into `Usage_2`, and gives a note if any name was changed.
fn number_repeats(names: &mut [String]) -> Option<String> {
    let mut taken: HashSet<String> = names.iter().cloned().collect();
    if taken.len() == names.len() {
        return None;
    }
    let mut last_numbers: HashMap<String, usize> = HashMap::new();
    let mut renamed = Vec::new();
    for name in names.iter_mut().filter(|name| !name.is_empty()) {
        let number = last_numbers.entry(name.clone()).or_default();
        *number += 1;
        if *number > 1 {
            while !taken.insert(format!("{name}_{number}")) {
                *number += 1;
            }
            *name = format!("{name}_{number}");
            renamed.push(name.clone());
        }
    }
    (!renamed.is_empty()).then(|| format!("columns that repeat a name are kept as {}", header::list(&renamed)))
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
