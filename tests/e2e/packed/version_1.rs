//! A slice as version 1 of the format stored it, with runs, fresh blocks and deletes. Every later version must read it.

use bson::Document;

use super::{pack, packed_config};
use crate::harness::*;

/// The slice's documents end to end, and its samples as a read gave them.
const SLICE: &[u8] = include_bytes!("../../data/packed-1/slice.bson");
const SAMPLES: &str = include_str!("../../data/packed-1/samples.ndjson");

#[test]
fn a_slice_of_version_1_reads_as_it_did_and_is_packed_further() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), packed_config()).expect(204);
    let mut rest = SLICE;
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
    let of_source: String = SAMPLES.split_inclusive('\n').filter(|line| line.contains(r#""source":"b""#)).collect();
    for _ in ["as it was", "packed further"] {
        assert_eq!(read(""), SAMPLES);
        assert_eq!(read("&source=b"), of_source);
        pack(&server, &bed, "c");
    }
}
