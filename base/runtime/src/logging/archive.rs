//! A log file that is archived by date or by size, under names that follow a Logback pattern.
//!
//! Only files whose names the pattern could have made are ever deleted.
//!
//! No crate follows such patterns, which Dropwizard files have. `tracing-appender` rotates by time alone, and it,
//! `file-rotate` and `logroller` make an archive's name from the log's own name, in the log's own folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

const DEFAULT_DATE: &str = "yyyy-MM-dd";
const DATE_FIELDS: [(&str, &str); 5] = [("yyyy", "%Y"), ("MM", "%m"), ("dd", "%d"), ("HH", "%H"), ("mm", "%M")];

#[derive(Debug, Clone, PartialEq)]
enum Segment {
    Text(String),
    /// `%d{…}`: the period that the file covers, in UTC.
    Date(String),
    /// `%i`: counts the files of one period.
    Index,
}

/// The names of archives, such as `logs/hvdf-%d-%i.log.gz`.
#[derive(Debug, Clone, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Pattern {
    folder: PathBuf,
    segments: Vec<Segment>,
}

impl Pattern {
    fn parse(text: &str) -> Result<Self, String> {
        let refuse =
            || format!("must be a file name with %d, %i or both, such as logs/hvdf-%d-%i.log.gz, not {text:?}");
        let (folder, name) = text.rfind('/').map_or(("", text), |slash| text.split_at(slash + 1));
        let mut pieces = name.split('%');
        let mut segments = vec![Segment::Text(pieces.next().unwrap_or_default().into())];
        for piece in pieces {
            let (segment, rest) = if let Some((date, rest)) = piece.strip_prefix("d{").and_then(|it| it.split_once('}'))
            {
                (Segment::Date(date.split(',').next().unwrap_or(date).into()), rest)
            } else if let Some(rest) = piece.strip_prefix('d') {
                (Segment::Date(DEFAULT_DATE.into()), rest)
            } else {
                (Segment::Index, piece.strip_prefix('i').ok_or_else(refuse)?)
            };
            if matches!(&segment, Segment::Date(date) if format_date(date, Timestamp::UNIX_EPOCH).contains(char::is_alphabetic))
            {
                return Err(format!("a date may have yyyy, MM, dd, HH and mm, unlike the one in {text:?}"));
            }
            segments.extend([segment, Segment::Text(rest.into())]);
        }
        if segments.len() == 1 || folder.contains('%') || name.ends_with(".zip") {
            return Err(refuse());
        }
        Ok(Self { folder: folder.into(), segments })
    }

    /// `FILE.%d.%i`
    pub(crate) fn beside(file: &Path) -> Self {
        let name = format!("{}.", file.file_name().unwrap_or_default().to_string_lossy());
        let segments =
            vec![Segment::Text(name), Segment::Date(DEFAULT_DATE.into()), Segment::Text(".".into()), Segment::Index];
        Self { folder: file.parent().unwrap_or(file).into(), segments }
    }

    pub(crate) fn is_numbered(&self) -> bool {
        self.segments.contains(&Segment::Index)
    }

    pub(crate) fn is_dated(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment, Segment::Date(_)))
    }

    fn name(&self, time: Timestamp, index: u64) -> String {
        let text = |segment: &Segment| match segment {
            Segment::Text(text) => text.clone(),
            Segment::Date(date) => format_date(date, time),
            Segment::Index => index.to_string(),
        };
        self.segments.iter().map(text).collect()
    }

    /// The index in a name that this pattern could have made; 0 if the pattern has none.
    fn index_in(&self, name: &str) -> Option<u64> {
        let (mut rest, mut index) = (name, 0);
        for segment in &self.segments {
            let length = match segment {
                Segment::Text(text) => rest.starts_with(text).then_some(text.len())?,
                Segment::Date(date) => {
                    let fits = |(ours, theirs): (u8, u8)| {
                        ours == theirs || ours.is_ascii_alphabetic() && theirs.is_ascii_digit()
                    };
                    date.bytes().zip(rest.bytes()).all(fits).then_some(date.len())?
                }
                Segment::Index => {
                    let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
                    index = rest[..digits].parse().ok()?;
                    digits
                }
            };
            rest = rest.get(length..)?;
        }
        rest.is_empty().then_some(index)
    }

    /// The archives that exist, oldest first, as their indexes and names.
    fn archives(&self) -> io::Result<Vec<(u64, String)>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(Path::new(".").join(&self.folder))? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if let Some(index) = self.index_in(&name) {
                found.push((entry.metadata()?.modified()?, index, name));
            }
        }
        found.sort();
        Ok(found.into_iter().map(|(_, index, name)| (index, name)).collect())
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        let text = |segment: &Segment| match segment {
            Segment::Text(text) => text.clone(),
            Segment::Date(date) => format!("%d{{{date}}}"),
            Segment::Index => "%i".into(),
        };
        pattern.folder.join(pattern.segments.iter().map(text).collect::<String>()).display().to_string()
    }
}

fn format_date(date: &str, time: Timestamp) -> String {
    DATE_FIELDS.iter().fold(date.to_owned(), |date, (java, c)| date.replace(java, &time.strftime(c).to_string()))
}

#[derive(Clone)]
pub(super) struct Rotation {
    pub(super) pattern: Pattern,
    /// How many archives are kept; 0 is all.
    pub(super) kept: usize,
    pub(super) max_file_bytes: Option<usize>,
}

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
    size_bytes: u64,
    last_write: Timestamp,
    rotation: Option<Rotation>,
}

impl LogFile {
    pub(super) fn open(path: &Path, rotation: Option<Rotation>) -> io::Result<Self> {
        let file = append_to(path)?;
        let metadata = file.metadata()?;
        let last_write = metadata.modified()?.try_into().unwrap_or_else(|_| Timestamp::now());
        Ok(Self { path: path.into(), file, size_bytes: metadata.len(), last_write, rotation })
    }

    /// Writes the line, also when archiving fails.
    fn append(&mut self, line: &[u8], now: Timestamp) -> io::Result<()> {
        let archived = match self.rotation.clone().filter(|rotation| self.is_due(rotation, line, now)) {
            Some(rotation) => self.archive(&rotation),
            None => Ok(()),
        };
        self.file.write_all(line)?;
        self.size_bytes += line.len() as u64;
        self.last_write = now;
        archived
    }

    fn is_due(&self, rotation: &Rotation, line: &[u8], now: Timestamp) -> bool {
        let is_full = rotation.max_file_bytes.is_some_and(|max| self.size_bytes + line.len() as u64 > max as u64);
        let period_ended = now.as_second() / 60 != self.last_write.as_second() / 60
            && rotation.pattern.name(now, 0) != rotation.pattern.name(self.last_write, 0);
        self.size_bytes > 0 && (is_full || period_ended)
    }

    fn archive(&mut self, rotation: &Rotation) -> io::Result<()> {
        // After a failure the next try comes a whole file later, not at every line.
        self.size_bytes = 0;
        let pattern = &rotation.pattern;
        fs::create_dir_all(&pattern.folder)?;
        let of_this_period = |(index, name): &(u64, String)| *name == pattern.name(self.last_write, *index);
        let next_index = pattern.archives()?.into_iter().filter(of_this_period).map(|(index, _)| index + 1).max();
        let target = pattern.folder.join(pattern.name(self.last_write, next_index.unwrap_or(0)));

        let moved = move_lines(&self.path, &target);
        self.file = append_to(&self.path)?;
        moved?;
        let archives = pattern.archives()?;
        let surplus = if rotation.kept == 0 { 0 } else { archives.len().saturating_sub(rotation.kept) };
        archives[..surplus].iter().try_for_each(|(_, name)| fs::remove_file(pattern.folder.join(name)))
    }
}

/// Takes one whole line in each write.
impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.append(line, Timestamp::now()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Moves a file's lines to the end of an archive, which may be on another disk.
fn move_lines(file: &Path, archive: &Path) -> io::Result<()> {
    if archive.extension().is_some_and(|extension| extension == "gz") {
        let mut lines = File::open(file)?;
        let mut encoder = GzEncoder::new(append_to(archive)?, Compression::fast());
        io::copy(&mut lines, &mut encoder)?;
        encoder.finish()?;
    } else if !archive.exists() && fs::rename(file, archive).is_ok() {
        return Ok(());
    } else {
        io::copy(&mut File::open(file)?, &mut append_to(archive)?)?;
    }
    fs::remove_file(file)
}

fn append_to(path: &Path) -> io::Result<File> {
    fs::create_dir_all(path.parent().unwrap_or(Path::new("")))?;
    File::options().create(true).append(true).open(path)
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    fn log_file(folder: &Path, pattern: &str, max_file_bytes: Option<usize>) -> LogFile {
        let pattern = Pattern::parse(&format!("{}/{pattern}", folder.display())).unwrap();
        LogFile::open(&folder.join("a.log"), Some(Rotation { pattern, kept: 2, max_file_bytes })).unwrap()
    }

    fn names(folder: &Path) -> Vec<String> {
        let mut names: Vec<_> =
            fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    #[test]
    fn a_new_day_archives_the_old_one_under_its_date() {
        let folder = tempfile::tempdir().unwrap();
        let mut log = log_file(folder.path(), "old/a-%d.log.gz", None);
        for (line, time) in [("1\n", "2024-02-28T10:00Z"), ("2\n", "2024-02-28T23:59Z"), ("3\n", "2024-02-29T00:00Z")] {
            log.append(line.as_bytes(), time.parse().unwrap()).unwrap();
        }
        let mut archived = String::new();
        let archive = File::open(folder.path().join("old/a-2024-02-28.log.gz")).unwrap();
        flate2::read::GzDecoder::new(archive).read_to_string(&mut archived).unwrap();
        assert_eq!(archived, "1\n2\n");
        assert_eq!(fs::read_to_string(folder.path().join("a.log")).unwrap(), "3\n");
    }

    #[test]
    fn only_the_oldest_archives_are_deleted() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("a-notes.log"), "not an archive").unwrap();
        let mut log = log_file(folder.path(), "a-%i.log", Some(5));
        for number in 0..12 {
            log.append(format!("{number:03}\n").as_bytes(), Timestamp::now()).unwrap();
        }
        assert_eq!(names(folder.path()), ["a-10.log", "a-9.log", "a-notes.log", "a.log"]);
        assert_eq!(fs::read_to_string(folder.path().join("a-10.log")).unwrap(), "010\n");
    }

    #[test]
    fn a_pattern_that_cannot_be_followed_is_refused() {
        for pattern in ["a.log", "%d/a.log", "a-%x.log", "a-%d{EEE}.log", "a-%d.zip"] {
            assert!(Pattern::parse(pattern).is_err(), "{pattern}");
        }
    }
}
