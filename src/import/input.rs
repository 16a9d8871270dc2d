//! A file to import, which can be read from its start any number of times.
//!
//! What can be read only once, such as standard input or a pipe, is first copied to a temporary file.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use hvdf_formats::{Format, stream};
use indicatif::ProgressBar;

/// What is looked at to guess a format.
const HEAD_BYTES: u64 = 16 << 10;

pub(super) struct Input<'a> {
    path: &'a Path,
    copy: Option<File>,
}

impl<'a> Input<'a> {
    /// `-` is standard input.
    pub(super) fn new(path: &'a Path) -> io::Result<Self> {
        let mut once: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ if path.metadata()?.is_file() => return Ok(Self { path, copy: None }),
            _ => Box::new(File::open(path)?),
        };
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut once, &mut copy)?;
        Ok(Self { path, copy: Some(copy) })
    }

    /// Its content from the start, decompressed. `bar` follows the bytes of the file itself.
    pub(super) fn open(&self, bar: &ProgressBar) -> io::Result<Box<dyn Read>> {
        let mut file = self.copy.as_ref().map_or_else(|| File::open(self.path), File::try_clone)?;
        file.rewind()?;
        bar.set_length(file.metadata()?.len());
        bar.reset();
        stream::decompressed(BufReader::with_capacity(64 << 10, bar.wrap_read(file)))
    }

    /// The format that its extension names, or else that its first lines have.
    pub(super) fn format(&self) -> io::Result<Format> {
        let name = self.path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        let plain_name = name.trim_end_matches(".gz").trim_end_matches(".zst");
        if let Some(format) = plain_name.rsplit_once('.').and_then(|(_, extension)| Format::from_name(extension)) {
            return Ok(format);
        }
        let mut head = Vec::new();
        self.open(&ProgressBar::hidden())?.take(HEAD_BYTES).read_to_end(&mut head)?;
        Ok(stream::guess_format(&head))
    }
}

/// What messages call the input at `path`.
pub(super) fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".to_owned() } else { path.display().to_string() }
}
