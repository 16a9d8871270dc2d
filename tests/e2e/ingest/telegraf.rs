//! Telegraf loses no good line, stores none twice while MongoDB is away, and can log why it failed.

use std::io::Write;
use std::net::TcpStream;

use super::*;

/// A time in 2023, in nanoseconds.
fn at(second: u32) -> String {
    format!("17000000{second:02}000000000")
}

/// Makes the channels' topics, so that no later request has to.
fn prepare(server: &Http, bed: &Bed, channels: &[&str]) {
    for channel in channels {
        server.put(&bed.path(&format!("{channel}/config")), "{}").expect(204);
    }
}

#[track_caller]
fn assert_logged(telegraf: &Telegraf, texts: &[&str]) {
    let has_all = |line: &String| texts.iter().all(|text| line.contains(text));
    assert!(telegraf.log.iter().any(has_all), "{texts:?} is not in {:#?}", telegraf.log);
}

#[test]
fn every_output_keeps_the_good_lines_of_a_batch_and_logs_the_bad_ones() {
    let bed = Bed::new();
    let server = bed.start("server", &["limits.sample_bytes=2000", "limits.body_bytes=8000"]);
    prepare(&server, &bed, &["m", "large"]);
    for output in TelegrafOutput::ALL {
        let mut telegraf = Telegraf::new(output, &server, &bed.feed);
        telegraf.drain(&format!("m v=1 {}\nm v=oops {}\nm v=3 {}", at(1), at(2), at(3)));
        assert_logged(&telegraf, &["400", "partial write", "line 2", "oops"]);
        // A 413 for this would stay in the buffer for ever.
        telegraf.drain(&format!("m v=\"{}\"", "x".repeat(3000)));
        assert_logged(&telegraf, &["400", "line 1", "larger than the limit"]);
    }
    eventually_eq("the good lines", [1.0, 1.0, 1.0, 3.0, 3.0, 3.0], || values(&server, &bed, "m"));

    let mut halving = Telegraf::new(TelegrafOutput::V2, &server, &bed.feed);
    halving.drain(&(0..20).map(|v| format!("large v={v}i,s=\"{}\" {}\n", "x".repeat(1000), at(v))).collect::<String>());
    assert_logged(&halving, &["413 request too large", "8000 bytes"]);
    eventually_eq("the halves", Vec::from_iter(0..20), || values(&server, &bed, "large"));
}

#[test]
fn every_output_is_answered_in_time_while_mongodb_or_kafka_is_frozen() {
    let bed = Bed::private();
    let server = bed.server();
    let once = "{storage: {type: 'raw', config: {id_factory: {type: 'source_time_document'}}}}";
    server.put(&bed.path("once/config"), once).expect(204);
    server.post(&format!("/write?db={}&wait=true", bed.feed), "m v=0i 0\nonce,host=a v=0i 0").expect(204);
    let flush_all = |line: &str| {
        std::thread::scope(|scope| {
            let flush = |output| {
                let mut telegraf = Telegraf::new(output, &server, &bed.feed);
                scope.spawn(move || {
                    telegraf.flush(line);
                    telegraf
                })
            };
            TelegrafOutput::ALL.map(flush).map(|flushing| flushing.join().unwrap())
        })
    };

    bed.services.mongo().signal(Signal::STOP);
    let line = format!("m v=1i {}", at(1));
    for telegraf in flush_all(&line) {
        assert!(telegraf.log.is_empty() && telegraf.buffer.is_empty(), "{:?}", telegraf.log);
    }
    let other_client = server.request("POST", &format!("/write?db={}", bed.feed)).body(line);
    other_client.timeout(std::time::Duration::from_secs(5)).call().expect(204);
    bed.services.mongo().signal(Signal::CONT);
    eventually_eq("each batch once", [0, 1, 1, 1, 1], || values(&server, &bed, "m"));
    assert_eq!(published(&bed, "m"), 5);

    // Whether a frozen Kafka has the batch is unknown, so here only the ids keep a second copy out.
    bed.services.kafka().signal(Signal::STOP);
    let kept = flush_all(&format!("once,host=a v=2i {}", at(2)));
    bed.services.kafka().signal(Signal::CONT);
    for mut telegraf in kept {
        assert!(telegraf.log[0].starts_with("503") && telegraf.buffer.len() == 1, "{:?}", telegraf.log);
        telegraf.drain("");
    }
    server.post(&format!("/write?db={}&wait=true", bed.feed), format!("once,host=a v=3i {}", at(3))).expect(204);
    assert_eq!(values(&server, &bed, "once"), [0, 2, 3]);
}

#[test]
fn every_output_keeps_its_batch_while_there_is_no_room_or_the_channel_is_being_deleted() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &["ingest.in_flight_mib=1"]);
    prepare(&ingest, &bed, &["m", "doomed"]);
    let mut agents = TelegrafOutput::ALL.map(|output| Telegraf::new(output, &ingest, &bed.feed));

    let mut hog = TcpStream::connect(ingest.address()).unwrap();
    let head = format!("POST {} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2000000", bed.path("m/data"));
    write!(hog, "{head}\r\n\r\n{}", " ".repeat(1_500_000)).unwrap();
    eventually("the memory to fill", || (ingest.metric("hvdf_ingest_in_flight_bytes", &[]) > 1.2e6).then_some(()));
    for (telegraf, status) in agents.iter_mut().zip(["503", "429", "429"]) {
        telegraf.flush("m v=1");
        assert_logged(telegraf, &[status, "in_flight_mib"]);
        assert_eq!(telegraf.buffer.len(), 1);
    }
    drop(hog);

    // The process that deletes is frozen, so the channel stays marked until the other takes over.
    let deleter = bed.start("ingest", &[]);
    deleter.await_ready();
    let mut delete = TcpStream::connect(deleter.address()).unwrap();
    write!(delete, "DELETE {} HTTP/1.1\r\nHost: localhost\r\n\r\n", bed.path("doomed")).unwrap();
    eventually_eq("the mark", 409, || ingest.post(&bed.path("doomed/data"), "[]").status);
    deleter.signal(Signal::STOP);
    for telegraf in &mut agents {
        telegraf.flush("doomed v=1");
        assert_logged(telegraf, &["503", "being deleted"]);
        assert_eq!(telegraf.buffer.len(), 2);
    }
    deleter.signal(Signal::CONT);
    agents.iter_mut().for_each(|telegraf| telegraf.drain(""));
    assert_eq!((published(&bed, "m"), published(&bed, "doomed")), (3, 3));
}

#[test]
fn clients_connect_and_log_in_as_with_influxdb() {
    let bed = Bed::new();
    let feed = &bed.feed;
    let tokens = json!([{"token": "a:secret", "access": "write", "feeds": [feed]}]);
    let [ingest, query] =
        ["ingest", "query"].map(|role| bed.command(role).env("HVDF_AUTH__TOKENS", tokens.to_string()).start());
    for service in [&ingest, &query] {
        assert!(service.get("/ping").expect(204).header("x-influxdb-version").is_some());
        service.request("HEAD", "/ping").call().expect(204);
        assert!(service.get("/ping?verbose=true").expect(200).json()["version"].is_string());
        assert_eq!(service.get("/health").expect(200).json()["status"], "pass");
    }

    let ask = |statement: String| {
        ingest.request("POST", "/query").basic_auth("any", Some("a:secret")).form(&[("q", statement)]).call()
    };
    assert_eq!(
        ask(format!("CREATE DATABASE \"{feed}\"")).expect(200).json(),
        json!({"results": [{"statement_id": 0}]})
    );
    ask(format!("CREATE DATABASE {feed}x")).expect(403);
    ask("CREATE DATABASE \"a b\"".into()).expect(400).containing("INVALID_NAME");
    assert!(ask("SHOW DATABASES".into()).expect(400).json()["error"].as_str().unwrap().contains("CREATE DATABASE"));
    ingest.get(&format!("/query?q=create+database+{feed}&u=any&p=a:secret")).expect(200);

    let write = |bucket: String, credentials: &str| {
        let request = ingest.request("POST", &format!("/api/v2/write?bucket={bucket}&wait=false"));
        request.header("authorization", format!("Token {credentials}")).body("m v=1").call()
    };
    write(format!("{feed}/autogen"), "user:a:secret").expect(204);
    write(format!("{feed}/"), "a:secret").expect(204);
    write(format!("{feed}x/{feed}"), "a:secret").expect(403);
    write(feed.clone(), "user:secret").expect(401);
    assert_eq!(published(&bed, "m"), 2);

    for output in TelegrafOutput::ALL {
        let mut telegraf = Telegraf::new(output, &ingest, feed);
        telegraf.token = "wrong".into();
        telegraf.flush("m v=1");
        assert_logged(&telegraf, &["401", "this token is not known"]);
        let mut misdirected = Telegraf::new(output, &query, feed);
        misdirected.token = "a:secret".into();
        misdirected.flush("m v=1");
        assert_logged(&misdirected, &["404", "no route for POST"]);
    }
    let wrong_method = ingest.request("PUT", &format!("/write?db={feed}&p=a:secret")).call().expect(405);
    assert_eq!(wrong_method.header("allow"), Some("POST"));
    assert_eq!(wrong_method.json()["code"], "method not allowed");
}
