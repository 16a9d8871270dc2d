//! Dead letters are replayed through today's configuration, each once, or purged for good.

use super::*;

fn letters(server: &Http, bed: &Bed) -> Vec<String> {
    let letters = server.get(&bed.path("c/dead-letters?limit=1000")).expect(200).array();
    letters.iter().map(|letter| letter["id"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn letters_are_replayed_one_by_one_or_all_and_each_once() {
    let bed = Bed::new();
    let server = bed.server();
    let replay = |rest: &str| server.post(&bed.path(&format!("c/dead-letters/replay?wait=true{rest}")), "");
    assert_eq!(replay("").expect(200).json(), json!({"replayed": 0, "skipped": 0}));
    server.put(&bed.path("c/config"), STRICT_IN_THE_WRITER).expect(204);
    server.post(&bed.path("c/data?wait=true"), samples([-1, 2, -3])).expect(409);
    let producer = bed.producer();
    producer.send(&bed.topic("c"), "not JSON");
    producer.send(&bed.topic("c"), r#"{"ts": 9, "data": {"v": -9}}"#);
    eventually_eq("the letters", 4, || letters(&server, &bed).len());

    let first = letters(&server, &bed);
    assert_eq!(replay("").expect(200).json()["replayed"], 4);
    let second = letters(&server, &bed);
    assert!(second.len() == 4 && second.iter().all(|id| !first.contains(id)), "{first:?} became {second:?}");
    replay(&format!("&id={}", first[0])).expect(404).containing(&first[0]);

    server.put(&bed.path("c/config"), "{}").expect(204);
    assert_eq!(replay(&format!("&id={}", second[0])).expect(200).json()["replayed"], 1);
    together(|| replay("").expect(200), || replay("").expect(200));
    assert_eq!(values(&server, &bed, "c"), [-1, 2, -3, -9]);
    assert_eq!(letters(&server, &bed).len(), 1);
}

#[test]
fn a_replay_of_many_letters_that_all_fail_again_ends() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), STRICT_IN_THE_WRITER).expect(204);
    server.post(&bed.path("c/data?wait=true"), samples(-1100..0)).expect(409).containing("more samples");
    assert_eq!(server.post(&bed.path("c/dead-letters/replay"), "").expect(200).json()["replayed"], 1100);
}

#[test]
fn purged_letters_are_gone_and_cannot_be_replayed() {
    let bed = Bed::new();
    let server = bed.server();
    server.put(&bed.path("c/config"), STRICT_IN_THE_WRITER).expect(204);
    server.post(&bed.path("c/data?wait=true"), samples([-1, -2, -3, 4])).expect(409);
    let ids = letters(&server, &bed);
    server.delete(&bed.path(&format!("c/dead-letters?id={}", ids[1]))).expect(204);
    assert_eq!(letters(&server, &bed), [ids[0].clone(), ids[2].clone()]);
    server.delete(&bed.path("c/dead-letters")).expect(204);

    server.put(&bed.path("c/config"), "{}").expect(204);
    assert_eq!(server.post(&bed.path("c/dead-letters/replay"), "").expect(200).json()["replayed"], 0);
    assert_eq!((letters(&server, &bed).len(), values(&server, &bed, "c")), (0, vec![json!(4)]));
}
