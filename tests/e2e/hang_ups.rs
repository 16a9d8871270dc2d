//! A client that hangs up before its answer: the request is published whole or not at all, and its memory comes back.

use std::io::Write;
use std::net::TcpStream;

use crate::harness::*;

const SAMPLES: u64 = 200;

/// Sends the head of a keyed POST of `body`, and the first `sent_bytes` of that body.
fn start_post(server: &Http, path: &str, body: &str, sent_bytes: usize) -> TcpStream {
    let mut client = TcpStream::connect(server.address()).unwrap();
    let head = format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nIdempotency-Key: once\r\n");
    let request = format!("{head}Content-Length: {}\r\n\r\n{}", body.len(), &body[..sent_bytes]);
    client.write_all(request.as_bytes()).unwrap();
    client
}

fn hang_up(client: TcpStream, server: &Hvdf) {
    drop(client);
    // The one that remains asks for the metric.
    eventually_eq("the server to close its end", 1.0, || server.metric("hvdf_http_open_connections", &[]));
}

#[test]
fn a_request_whose_client_hangs_up_is_stored_whole_or_not_at_all() {
    let bed = Bed::on(Services::new().with_kafka(|_| ()));
    let (server, data) = (bed.server(), bed.path("cpu/data"));
    let in_flight = || server.metric("hvdf_ingest_in_flight_bytes", &[]) as usize;
    server.post(&data, "{ts: 0}").expect(200);
    // Its sources spread over all partitions, so the request becomes several records.
    let body: String = (1..=SAMPLES).map(|n| format!("{{ts:{n},source:{n}}}\n")).collect();

    // Half of the body, cut at the end of a line, would be valid by itself.
    let client = start_post(&server, &data, &body, body.find("{ts:100,").unwrap());
    eventually("the body to start", || (in_flight() > 0).then_some(()));
    hang_up(client, &server);
    eventually_eq("the bytes in flight", 0, in_flight);
    assert_eq!(bed.end_offsets(&bed.topic("cpu")).iter().sum::<i64>(), 1, "nothing more is published");

    // With Kafka frozen, the whole request stays in mid-publish. Parsed, it takes far more memory than its text.
    bed.services.kafka().signal(Signal::STOP);
    let client = start_post(&server, &data, &body, body.len());
    eventually("the request to be parsed", || (in_flight() > 2 * body.len()).then_some(()));
    hang_up(client, &server);
    assert!(in_flight() > 0, "records that Kafka has not acknowledged must still count");
    bed.services.kafka().signal(Signal::CONT);
    bed.await_count("cpu", 1 + SAMPLES);
    eventually_eq("the bytes in flight", 0, in_flight);
    assert_eq!(server.metric("hvdf_ingest_samples_accepted_total", &[]) as u64, 1 + SAMPLES);

    // The client cannot know that, and tries again.
    server.request("POST", &data).header("Idempotency-Key", "once").body(body).call().expect(200);
    assert_eq!(bed.count("cpu"), 1 + SAMPLES);
}
