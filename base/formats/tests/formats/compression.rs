use std::io::Write;

use hvdf_formats::{FaultKind, decompress};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_member_and_frame_is_read() {
    assert_eq!(decompress("GZIP", &[gzip(b"ab"), gzip(b"cd")].concat(), 4).unwrap(), b"abcd");
    let frame = zstd::encode_all(&b"ab"[..], 1).unwrap();
    assert_eq!(decompress("zstd", &frame.repeat(2), 4).unwrap(), b"abab");
}

#[test]
fn the_limit_counts_what_comes_out() {
    assert_eq!(decompress("gzip", &gzip(&[0; 5000]), 4999).unwrap_err().kind(), FaultKind::TooLarge);
}

#[test]
fn a_body_that_is_cut_short_is_refused() {
    for (name, whole) in [("gzip", gzip(b"some text")), ("zstd", zstd::encode_all(&b"some text"[..], 1).unwrap())] {
        assert_eq!(decompress(name, &whole[..whole.len() - 2], 100).unwrap_err().kind(), FaultKind::Syntax);
    }
    assert!(decompress("br", b"", 100).unwrap_err().to_string().contains("gzip or zstd"));
}
