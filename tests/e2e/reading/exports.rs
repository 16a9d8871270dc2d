//! NDJSON and CSV, and answers that break off.

use std::io::Read;

use super::*;

#[test]
fn an_export_has_everything_and_posts_back() {
    let bed = Bed::new();
    let server = bed.server();
    let mut samples: Vec<_> = (0..1500).map(|ts| json!({"ts": ts, "source": "s", "data": {"v": ts}})).collect();
    let odd =
        json!({"v": -2.5, "formula": "=1+1", "a.b": "x,\"y\"\n", "list": [1, {}], "big": i64::MAX, "code": "007"});
    samples.push(json!({"ts": 1500, "source": {"rack": 1}, "data": odd, "@note": "+SUM(A1)"}));
    load(&bed, &server, &[("c", "collection_period: 1100")], &samples);
    let without_id = |mut sample: Value| {
        sample.as_object_mut().unwrap().remove("_id").unwrap();
        sample
    };

    let ndjson = server.request("GET", &bed.path("c/data?order=asc")).header("accept", "application/x-ndjson").call();
    assert_eq!((ndjson.header("content-type"), ndjson.header("link")), (Some("application/x-ndjson"), None));
    let lines: Vec<_> = ndjson.text.lines().map(|line| without_id(serde_json::from_str(line).unwrap())).collect();
    assert_eq!(lines, samples);

    let csv = server.get(&bed.path("c/data?order=asc&format=csv")).expect(200);
    assert!(csv.text.starts_with("_id,ts,source,data.v,data.formula,"), "{:.200}", csv.text);
    for formula in ["=1+1", "+SUM(A1)", "@note"] {
        assert!(csv.text.contains(&format!("'{formula}")), "{formula} is not marked as text");
    }
    server.post(&bed.path("copy/data?format=csv"), &csv.text).expect(200);
    let copy = server.get(&bed.path("copy/data?order=asc&limit=2000")).array();
    assert_eq!(copy.into_iter().map(without_id).collect::<Vec<_>>(), samples);

    let page = server.get(&bed.path("c/data?format=csv&order=asc&limit=2"));
    assert_eq!((page.text.lines().count(), next_link(&page).is_some()), (3, true));
    assert_eq!(server.get(&bed.path("c/data?format=csv&to=0")).text, "_id,ts\r\n");
}

#[test]
fn an_export_follows_bursts_and_gaps_and_reads_each_sample_once() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let steady = |from: i64, step_ms: i64, count| (0..count).map(move |n| from + n * step_ms);
    let stretches = [
        steady(-3000, 2, 3000),
        steady(5000, 0, 3000),
        steady(6000, 1000, 2000),
        steady(3_000_000, 1, 4000),
        steady(1 << 40, 1 << 30, 5),
    ];
    let sent: Vec<_> = stretches.into_iter().flatten().zip(0_i64..).collect();
    let sample = |&(ts, n): &(i64, i64)| stored_sample(ts, n as u64, doc! {"n": n, "data": "x".repeat(1000)});
    let clustered = doc! {"create": "c_raw_", "clusteredIndex": {"key": {"_id": 1}, "unique": true}};
    block_on(bed.feed_db().run_command(clustered)).unwrap();
    insert(&bed, "c_raw_", sent.iter().map(sample));

    for (window, from, to) in [("", i64::MIN, i64::MAX), ("&from=-11&to=3000700", -11, 3_000_700)] {
        let mut expected: Vec<_> = sent.iter().filter(|(ts, _)| (from..to).contains(ts)).map(|(_, n)| *n).collect();
        for order in ["asc", "desc"] {
            let path = bed.path(&format!("c/data?format=ndjson&order={order}{window}"));
            let examined = documents_examined(&bed, || {
                let number = |line| serde_json::from_str::<Value>(line).unwrap()["n"].as_i64().unwrap();
                let export = query.get(&path).expect(200);
                assert!(export.text.lines().map(number).eq(expected.iter().copied()), "{path}");
            });
            assert!((examined as usize) < expected.len() * 11 / 10, "{path} examined {examined}");
            expected.reverse();
        }
    }
}

#[test]
fn an_outage_is_a_503_and_in_midstream_breaks_the_answer() {
    let bed = Bed::on(Services::new().with_mongo(&[]));
    let query = bed.start("query", &[]);
    insert(&bed, "c_raw_", (0..20_000).map(|ts| stored_sample(ts, 0, doc! {"data": "x".repeat(4000)})));
    let open = |format| query.request("GET", &bed.path(&format!("c/data?{format}"))).send().unwrap();
    let answers = ["format=ndjson", "limit=20000"].map(open);
    bed.services.mongo().kill();
    for mut answer in answers {
        let mut body = Vec::new();
        assert_eq!(answer.status(), 200);
        assert!(answer.read_to_end(&mut body).is_err(), "the answer passed for a complete one");
        let end = String::from_utf8_lossy(&body[body.len() - 1000..]).into_owned();
        assert!(end.contains("\"INCOMPLETE: MongoDB"), "{end}");
    }
    assert_eq!(query.metric("hvdf_query_broken_streams_total", &[]), 2.0);
    assert_eq!(query.get(&bed.path("c/data")).expect(503).header("retry-after"), Some("1"));
}
