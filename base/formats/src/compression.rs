//! Compressed bodies. The limit counts what comes out, so a small body cannot fill the memory.

use std::io::{self, BufRead, Read};

use crate::Fault;
use crate::fault::Excerpt;

/// The largest window that a zstd frame may ask for: 128 MiB, which is what `zstd --ultra -22` uses.
const ZSTD_WINDOW_LOG: u32 = 27;

/// Reads a file through gzip or zstd where its first bytes call for that.
pub fn decompressed<'a>(mut input: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    Ok(match input.fill_buf()? {
        [0x1F, 0x8B, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        [0x28, 0xB5, 0x2F, 0xFD, ..] => Box::new(zstd::Decoder::with_buffer(input)?),
        _ => Box::new(input),
    })
}

/// Undoes a `Content-Encoding`: `gzip`, `zstd`, `deflate` or `identity`.
pub fn decompress(content_encoding: &str, input: &[u8], limit_bytes: usize) -> Result<Vec<u8>, Fault> {
    let name = content_encoding.trim().to_ascii_lowercase();
    let damaged = |error: io::Error| Fault::syntax(format!("the body is not valid {name}: {error}"));
    let decoder: Box<dyn Read> = match name.as_str() {
        "" | "identity" => Box::new(input),
        "gzip" | "x-gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(input)),
        "deflate" => Box::new(flate2::bufread::ZlibDecoder::new(input)),
        "zstd" => {
            let mut decoder = zstd::Decoder::with_buffer(input).map_err(damaged)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG).map_err(damaged)?;
            Box::new(decoder)
        }
        _ => return Err(Fault::syntax(format!("Content-Encoding must be gzip or zstd, not \"{}\"", Excerpt(&name)))),
    };
    let mut output = Vec::new();
    decoder.take((limit_bytes as u64).saturating_add(1)).read_to_end(&mut output).map_err(damaged)?;
    if output.len() > limit_bytes {
        return Err(Fault::too_large(format!("the body is past the limit of {limit_bytes} bytes once decompressed")));
    }
    Ok(output)
}
