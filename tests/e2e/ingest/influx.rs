//! The write routes of InfluxDB: a channel for each measurement, and all of a request or nothing.

use super::*;

#[test]
fn both_versions_write_each_measurement_to_its_channel() {
    let bed = Bed::new();
    let (server, feed) = (bed.server(), &bed.feed);
    let lines = "cpu,zone=b,host=a v=1i 1000000\nmem\\ used v=2.5 2000000\ncpu v=\"x\" 3000000\n";
    assert_eq!(server.post(&format!("/api/v2/write?org=any&bucket={feed}"), lines).expect(204).text, "");
    server.post(&format!("/write?db={feed}&rp=autogen&consistency=one&precision=u"), "cpu v=true 4000").expect(204);
    server.post(&format!("/write?db={feed}&precision="), "").expect(204);

    let mut first = server.get(&bed.path("cpu/data?order=asc")).json()[0].clone();
    first.as_object_mut().unwrap().remove("_id");
    let tags = json!({"host": "a", "zone": "b"});
    assert_eq!(first, json!({"ts": 1, "source": "host=a,zone=b", "tags": tags, "data": {"v": 1}}));
    assert_eq!(values(&server, &bed, "cpu"), [json!(1), json!("x"), json!(true)]);
    assert_eq!(values(&server, &bed, "mem%20used"), [2.5]);
}

#[test]
fn one_bad_line_or_channel_refuses_every_measurement() {
    let bed = Bed::new();
    let ingest = bed.start("ingest", &[]);
    let write = |lines: &str| ingest.post(&format!("/api/v2/write?bucket={}", bed.feed), lines);
    let strict = "{interceptors: [{type: 'validate', config: {rules: [{expr: 'data.v > 0', message: 'low'}]}}]}";
    ingest.put(&bed.path("a.b/config"), strict).expect(204);

    assert!(write("cpu v=1\ncpu v=").expect(400).header("x-influxdb-error").unwrap().contains("line 2"));
    write("cpu v=0\na.b v=1\na.b v=0").expect(422).containing("sample 3: data.v: low");
    write("cpu v=1\na$b v=1").expect(400).containing("a$b");
    write("cpu v=1\na.b v=1\na_b v=1").expect(409);
    ingest.post(&bed.path("cpu/data?format=lp"), "cpu v=1\nmem v=1").expect(422).containing("/api/v2/write");
    ingest.post("/api/v2/write", "cpu v=1").expect(400).containing("bucket");
    ingest.post(&format!("/write?db={}&bucket=other", bed.feed), "cpu v=1").expect(400);
    assert_eq!((published(&bed, "cpu"), published(&bed, "a.b")), (0, 0));
}
