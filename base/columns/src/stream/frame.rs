//! A frame holds a block's header or a dictionary: a zero and then the bytes as they are, or else a zstd frame.

use std::borrow::Cow;
use std::cell::RefCell;

use zstd::bulk::{Compressor, Decompressor};

use super::Codec;
use crate::Damage;

const PLAIN: u8 = 0;
/// Fewer bytes gain too little to pay for zstd's own.
const MIN_ZSTD_BYTES: usize = 64;
const ZSTD_LEVEL: i32 = 3;

thread_local! {
    /// Making one takes longer than reading a header.
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

pub(crate) struct FrameWriter(Option<Compressor<'static>>);

impl FrameWriter {
    pub(crate) fn new(codec: Codec) -> Self {
        Self((codec == Codec::Small).then(|| Compressor::new(ZSTD_LEVEL).expect("zstd has this level")))
    }

    pub(crate) fn write(&mut self, bytes: &[u8], out: &mut Vec<u8>) {
        match self.0.as_mut().filter(|_| bytes.len() >= MIN_ZSTD_BYTES) {
            Some(zstd) => out.extend(zstd.compress(bytes).expect("zstd compresses any bytes in memory")),
            None => {
                out.push(PLAIN);
                out.extend_from_slice(bytes);
            }
        }
    }
}

pub(crate) fn read(frame: &[u8], max_bytes: usize) -> Result<Cow<'_, [u8]>, Damage> {
    const TOO_LARGE: &str = "a frame has no size, or too large a one";
    if let Some(bytes) = frame.strip_prefix(&[PLAIN]) {
        return if bytes.len() <= max_bytes { Ok(bytes.into()) } else { Err(TOO_LARGE.into()) };
    }
    let size = zstd::zstd_safe::get_frame_content_size(frame).ok().flatten();
    let size = size.filter(|size| *size <= max_bytes as u64).ok_or(TOO_LARGE)?;
    let bytes = DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(frame, size as usize));
    bytes.map(Cow::Owned).map_err(|error| Damage(format!("zstd: {error}")))
}
