//! Paging neither skips nor repeats.

use super::*;

#[test]
fn pages_cut_through_equal_times_and_slices() {
    let bed = Bed::new();
    let server = bed.server();
    let sources = [json!(null), json!(2), json!(10.5), json!("a"), json!({"rack": 1})];
    let samples: Vec<_> = (-6..6)
        .flat_map(|ts| sources.iter().map(move |source| json!({"ts": ts, "source": source, "data": 1})))
        .collect();
    let rollup = "collection_period: 4, storage: {type: 'rollup', config: {document_period: 1, rollup_ops: [
        {type: 'count', config: {data: true}}]}}";
    let keyed = format!("collection_period: 4, {DOCUMENT_IDS}");
    let channels = [("plain", "collection_period: 4"), ("keyed", &keyed), ("rollup", rollup)];
    load(&bed, &server, &channels, &samples);
    for (channel, _) in channels {
        for (parameters, count) in [("order=asc", 60), ("proj={_id: 0}", 60), ("source=a", 12), ("from=-2&to=3", 25)] {
            let path = |limit| url(&bed, &format!("{channel}/data"), &format!("{parameters}&limit={limit}"));
            let (whole, paged) = (server.get(&path(1000)).array(), pages(&server, &path(3)));
            assert_eq!((whole.len(), paged.len()), (count, usize::div_ceil(count, 3)), "{channel}: {parameters}");
            assert_eq!(paged.concat(), whole, "{channel}: {parameters}");
        }
    }
    let link = next_link(&server.get(&bed.path("plain/data?limit=1"))).unwrap();
    server.get(&format!("{link}&order=asc")).expect(400).containing("the other order");
}

#[test]
fn writes_between_pages_shift_nothing() {
    let bed = Bed::new();
    let query = bed.start("query", &["http.root_path=/api"]);
    let origin = Http::new(query.url.strip_suffix("/api").unwrap());
    let sample = |ts, unique| stored_sample(ts, unique, doc! {});
    insert(&bed, "c_raw_", (1..=6).map(|ts| sample(ts * 10, 5)));
    let first = query.get(&bed.path("c/data?limit=2"));
    insert(&bed, "c_raw_", [sample(70, 5), sample(55, 5), sample(50, 9), sample(45, 5)]);
    assert_eq!(times(&first.array()), [60, 50]);
    assert_eq!(times(&pages(&origin, &next_link(&first).unwrap()).concat()), [45, 40, 30, 20, 10]);
}

#[test]
fn a_relative_window_stays_where_the_first_page_saw_it() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    let now = jiff::Timestamp::now().as_millisecond();
    insert(&bed, "c_raw_", [now - 2000, now - 1000].map(|ts| stored_sample(ts, 0, doc! {})));
    let first = query.get(&bed.path("c/data?range=1h&order=asc&limit=1"));
    let later = jiff::Timestamp::now().as_millisecond() + 1;
    insert(&bed, "c_raw_", [stored_sample(later, 0, doc! {})]);
    eventually("the new sample to be in the past", || {
        (query.get(&bed.path("c/data?range=1h")).array().len() == 3).then_some(())
    });
    assert_eq!(times(&pages(&query, &next_link(&first).unwrap()).concat()), [now - 1000]);
}

#[test]
fn a_page_too_large_to_hold_has_its_link_too() {
    let bed = Bed::new();
    let query = bed.start("query", &[]);
    configure_as_original(&bed, doc! {"_id": "c", "time_slicing": {"type": "periodic", "config": {"period": 400}}});
    let sample = |n: i64| stored_sample(n / 3, n as u64, doc! {"n": n, "data": "x".repeat(2000)});
    for slice in 0..4 {
        insert(&bed, &format!("c_raw_{slice}"), (slice * 1200..(slice + 1) * 1200).map(sample));
    }
    for (parameters, lengths, first, step) in [
        ("order=asc&limit=2600", vec![2600, 2200], 0, 1),
        ("limit=2400", vec![2400, 2400], 4799, -1),
        ("limit=4800", vec![4800], 4799, -1),
        ("limit=1300&query={n: {$mod: [2, 0]}}", vec![1300, 1100], 4798, -2),
    ] {
        let paged = pages(&query, &url(&bed, "c/data", parameters));
        assert_eq!(paged.iter().map(Vec::len).collect::<Vec<_>>(), lengths, "{parameters}");
        let in_order = paged.iter().flatten().zip(0..).all(|(sample, place)| sample["n"] == first + step * place);
        assert!(in_order, "{parameters}");
    }
}
