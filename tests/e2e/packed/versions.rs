//! A slice as each version of the format stored it, with runs, fresh blocks and deletes. Every later version must read
//! it, so these files never change.

use bson::Document;

use super::{pack, packed_config};
use crate::harness::*;

#[test]
fn a_slice_of_version_1_reads_as_it_did_and_is_packed_further() {
    check_slice(include_bytes!("../../data/packed-1/slice.bson"), include_str!("../../data/packed-1/samples.ndjson"));
}

#[test]
fn a_slice_of_version_2_reads_as_it_did_and_is_packed_further() {
    check_slice(include_bytes!("../../data/packed-2/slice.bson"), include_str!("../../data/packed-2/samples.ndjson"));
}

/// `slice` has the documents end to end, and `samples` what a read of them gave.
fn check_slice(slice: &[u8], samples: &str) {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), packed_config()).expect(204);
    let mut rest = slice;
    let mut documents = Vec::new();
    while !rest.is_empty() {
        documents.push(Document::from_reader(&mut rest).unwrap());
    }
    // The manifest and its runs go in before anything that the packer would take up.
    documents.reverse();
    block_on(bed.feed_db().collection("c_raw_").insert_many(documents)).unwrap();

    let read = |parameters: &str| {
        server.get(&bed.path(&format!("c/data?format=ndjson&order=asc{parameters}"))).expect(200).text
    };
    let of_source: String = samples.split_inclusive('\n').filter(|line| line.contains(r#""source":"b""#)).collect();
    for _ in ["as it was", "packed further"] {
        assert_eq!(read(""), samples);
        assert_eq!(read("&source=b"), of_source);
        pack(&server, &bed, "c");
    }
}
