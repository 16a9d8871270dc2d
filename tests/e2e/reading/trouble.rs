//! Reads while MongoDB is slow, or fails for reasons of its own.

use super::*;

/// Makes MongoDB fail or block every such command of hvdf's. `effect` is the rest of the fail point's `data`.
fn fail_command(bed: &Bed, command: &str, mut effect: Document) {
    effect.extend(doc! {"failCommands": [command], "appName": "hvdf"});
    bed.set_mongo_failpoint("failCommand", "alwaysOn", effect);
}

#[test]
fn slow_aggregates_hold_up_no_other_read_and_no_health_check() {
    let bed = Bed::with_mongo_failpoints();
    let query = bed.start("query", &["query.timeout=10m"]);
    insert(&bed, "c_raw_", (0..100).map(|ts| stored_sample(ts, 0, doc! {"source": "a", "data": 1})));
    fail_command(&bed, "aggregate", doc! {"blockConnection": true, "blockTimeMS": 600_000});
    let start = |_| {
        let (query, path) = (Http::new(&query.url), url(&bed, "c/aggregate", "every=10&fields=data"));
        std::thread::spawn(move || query.get(&path).status)
    };
    let aggregates: Vec<_> = (0..16).map(start).collect();
    let all_blocked = doc! {"waitForFailPoint": "failCommand", "timesEntered": 64, "maxTimeMS": 50_000};
    block_on(bed.mongo().database("admin").run_command(all_blocked)).unwrap();

    assert_eq!(times(&query.get(&bed.path("c/data?limit=1")).expect(200).array()), [99]);
    assert_eq!(times(&query.get(&bed.path("c/latest?source=a")).expect(200).array()), [99]);
    assert_eq!(query.get(&bed.path("c/data?format=ndjson")).expect(200).text.lines().count(), 100);
    assert_eq!(query.admin.get("/healthcheck").expect(200).json()["database"]["healthy"], true);
    assert!(aggregates.iter().all(|aggregate| !aggregate.is_finished()));

    bed.services.mongo().kill();
    assert!(aggregates.into_iter().all(|aggregate| aggregate.join().unwrap() == 503));
}

#[test]
fn mongodbs_own_trouble_is_a_503_and_feeds_are_listed_as_far_as_they_can_be() {
    let bed = Bed::with_mongo_failpoints();
    let query = bed.start("query", &[]);
    configure_as_original(&bed, doc! {"_id": "configured"});
    insert(&bed, "c_raw_", [stored_sample(1, 0, doc! {"data": 1})]);

    // InternalError, OperationFailed, out of memory, out of disk, a sort that cannot write its file, and Atlas's own.
    for code in [1, 96, 292, 14031, 16821, 8000] {
        fail_command(&bed, "aggregate", doc! {"errorCode": code});
        query.get(&url(&bed, "c/aggregate", "every=10&fields=data&query={data: 1}")).expect(503);
    }
    // BadValue, and a failed check in an expression: the request's fault only if it has an expression.
    for code in [2, 16020] {
        fail_command(&bed, "aggregate", doc! {"errorCode": code});
        query.get(&url(&bed, "c/latest", "query={data: 1}")).expect(400).containing("query or proj");
        query.get(&bed.path("c/latest")).expect(503);
        query.get(&bed.path("c")).expect(503);
    }

    let feeds = || {
        let reply = query.get("/feed").expect(200);
        (reply.json(), reply.header("hvdf-incomplete").is_some())
    };
    let both_channels = json!([{"name": bed.feed, "channels": 2}]);
    assert_eq!(feeds(), (both_channels.clone(), false));
    fail_command(&bed, "listDatabases", doc! {"errorCode": 133});
    assert_eq!(feeds(), (both_channels, true));
}
