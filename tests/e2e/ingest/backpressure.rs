//! Ingest answers 429 while its memory for requests is full or a channel's writers are too far behind, and recovers by itself.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

#[test]
fn bytes_in_flight_are_bounded() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["ingest.in_flight_mib=1"]);
    let of_bytes = |bytes| json!({"data": "x".repeat(bytes)}).to_string();
    let in_flight = || ingest.metric("hvdf_ingest_in_flight_bytes", &[]);

    let (body, mut slow) = (of_bytes(900_000), TcpStream::connect(ingest.address()).unwrap());
    let head = format!("POST {} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n", bed.path("slow/data"));
    write!(slow, "{head}Content-Length: {}\r\n\r\n{}", body.len(), &body[..body.len() - 1]).unwrap();
    eventually("the slow body to arrive", || (in_flight() > 900_000.0).then_some(()));

    let refused = ingest.post(&bed.path("c/data"), of_bytes(300_000)).expect(429).containing("in_flight_mib");
    assert_eq!(refused.header("retry-after"), Some("1"));
    assert_eq!(published(&bed, "c"), 0);
    ingest.post(&bed.path("c/data"), "{}").expect(200);

    let mut answer = String::new();
    slow.set_read_timeout(Some(DEADLINE)).unwrap();
    slow.write_all(b"}").and_then(|()| slow.read_to_string(&mut answer)).unwrap();
    assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    // Alone, even a request that is larger than the bound gets through.
    ingest.post(&bed.path("c/data"), of_bytes(2_000_000)).expect(200);
    eventually_eq("the memory to be freed", 0.0, in_flight);
}

#[test]
fn a_backlog_past_the_channels_bound_refuses_samples_until_it_drains() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    ingest.put(&bed.path("c/config"), "{max_backlog: 3, pool: 'late'}").expect(204);
    let producer = bed.producer();
    (0..4).for_each(|_| producer.send(&bed.topic("c"), "{}"));
    let mut accepted = 4;
    let mut post = || {
        let reply = ingest.post(&bed.path("c/data"), "{}");
        accepted += i64::from(reply.status == 200);
        reply
    };
    let refused = eventually("a refusal", || Some(post()).filter(|reply| reply.status != 200));
    assert_eq!(refused.expect(429).containing("max_backlog is 3").header("retry-after"), Some("1"));
    ingest.post(&bed.path("other/data"), "{}").expect(200);

    let _writer = bed.start("writer", &["writer.pool=late"]);
    eventually_eq("the backlog to drain", 200, || post().status);
    assert_eq!(published(&bed, "c"), accepted);
    bed.await_count("c", accepted as u64);
}
