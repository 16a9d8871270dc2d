//! The same odd samples go to a raw and to a packed channel, and every read must give the same bytes from both.

use std::sync::Mutex;

use bson::{Document, rawdoc};
use hvdf_columns::{Codec, Encoder, Table};
use rand::Rng;

use super::odd_samples::{Generator, SPAN_MS};
use super::{ids_with, pack, upkeep_path};
use crate::harness::*;
use crate::replays::await_drained;

const CHANNELS: [&str; 2] = ["raw", "packed"];

struct Pair<'a> {
    bed: &'a Bed,
    server: Hvdf,
    /// Gathered, so that one run shows them all.
    differences: Mutex<Vec<String>>,
}

impl Pair<'_> {
    /// Publishes as ingest does, which gives a sample the same id in both channels. Most go to `packed` as columns.
    fn publish(&self, samples: &[Document], samples_a_record: usize) {
        let producer = self.bed.producer();
        for channel in CHANNELS {
            for (number, chunk) in samples.chunks(samples_a_record).enumerate() {
                let (format, value) = if channel == "packed" && number % 8 != 7 {
                    ("columns/1", block_of(chunk))
                } else {
                    ("samples/1", chunk.iter().flat_map(|sample| sample.to_vec().unwrap()).collect())
                };
                let record = Record { headers: &[("hvdf-format", format)], ..Record::of(&value) };
                producer.enqueue(&self.bed.topic(channel), record);
            }
        }
        producer.flush();
        CHANNELS.iter().for_each(|channel| await_drained(self.bed, channel));
    }

    /// The status and the body of each page.
    fn pages(&self, channel: &str, read: &str) -> Vec<(u16, String)> {
        let mut pages = Vec::new();
        let mut next = Some(self.bed.path(&format!("{channel}/{read}")));
        while let Some(path) = next.filter(|_| pages.len() < 4) {
            let reply = self.server.get(&path);
            next = reply.header("link").map(|link| link[1..link.find('>').unwrap()].to_owned());
            pages.push((reply.status, reply.text));
        }
        pages
    }

    /// `status` is what raw must answer.
    fn compare(&self, read: &str, status: u16) {
        let [raw, packed] = CHANNELS.map(|channel| self.pages(channel, read));
        if raw != packed || raw[0].0 != status {
            let [raw, packed] = [raw, packed].map(|pages| format!("{pages:?}").replace('\\', ""));
            let same_chars = raw.chars().zip(packed.chars()).take_while(|(one, other)| one == other).count();
            let [raw, packed] = [raw, packed]
                .map(|text| text.chars().skip(same_chars.saturating_sub(150)).take(400).collect::<String>());
            self.differences.lock().unwrap().push(format!("{read}\nraw    {raw}\npacked {packed}"));
        }
    }

    fn compare_all(&self, generator: &mut Generator) {
        let all_ops = "ops=min,max,mean,sum,count,first,last";
        let reads = [
            "data?format=ndjson&order=asc",
            "data?limit=7",
            "data?limit=300&order=asc&from=-50",
            "data?limit=9000",
            "data?source=a&limit=40",
            "data?source=[7,null]&format=ndjson&from=0&to=9000",
            "data?format=csv&from=-500&to=500&proj={\"data.n\":1,\"source\":1}",
            "data?limit=9000&order=asc&query={\"data.n\":{\"$gte\":0}}",
            "latest",
            "latest?to=-1000",
            "latest?source=b",
            "latest?proj={\"data.n\":1}&query={\"data.n\":{\"$lt\":0}}",
            &format!("aggregate?every=7s&fields=data.n,data.x,data.deep.a&{all_ops}"),
            &format!("aggregate?every=1s&by=source&fields=data.x,data.odd,tag&{all_ops}"),
            &format!("aggregate?every=1d&tz=Europe/Paris&source=a&fields=data.odd.a,data.deep&{all_ops}"),
            "aggregate?every=3s&offset=70&fields=data.n,data.x,data.odd&ops=median,p99.9,increase,rate",
            "aggregate?every=all&by=source&fields=data.n,data.deep.a&ops=p5,increase",
            "aggregate?every=9s&by=tag,source.k&fields=data.n&ops=sum,first,increase&fill=previous&format=csv",
        ];
        reads.iter().for_each(|read| self.compare(read, 200));
        let projections = [
            json!({"data.odd.a": 1, "_id": 0}),
            json!({"data.odd.b": 0, "ts": 0, "source.k": 0}),
            json!({"_id": 0}),
            json!({"twice": {"$multiply": ["$data.n", 2]}, "data": {"deep": 1}}),
        ];
        projections.iter().for_each(|proj| self.compare(&format!("data?limit=200&proj={}", encode(proj)), 200));
        for bad in ["query={\"a\":{\"$no\":1}}", "query={\"a\":{\"$in\":1}}", "proj={\"data\":1,\"data.n\":1}"] {
            self.compare(&format!("data?from=0&to=1&source=nobody&{bad}"), 400);
        }
        for _ in 0..25 {
            let query = encode(generator.filter(2));
            let from = generator.0.random_range(-SPAN_MS..SPAN_MS);
            self.compare(&format!("data?format=ndjson&from={from}&to={}&query={query}", from + 3000), 200);
            self.compare(
                &format!("aggregate?every=1m&from={from}&to={}&fields=data.n&ops=count,sum&query={query}", from + 3000),
                200,
            );
        }
        let [raw, packed] = CHANNELS.map(|channel| self.server.get(&self.bed.path(channel)).expect(200).json());
        for key in ["count", "first", "last", "dead_letters"] {
            assert_eq!(raw[key], packed[key], "{key}");
        }
    }
}

fn block_of(samples: &[Document]) -> Vec<u8> {
    let mut table = Table::default();
    samples.iter().for_each(|sample| table.add_sample(&sample.to_vec().unwrap()).unwrap());
    Encoder::new(&table, Codec::Fast).encode(&table.rows).to_document(&rawdoc! {}).into_bytes()
}

/// `PACKED_SEED` picks other samples and filters.
#[test]
fn every_read_gives_the_same_bytes_before_during_and_after_packing() {
    let seed = std::env::var("PACKED_SEED").map_or(1, |seed| seed.parse().unwrap());
    let bed = Bed::new();
    let pair = Pair { bed: &bed, server: bed.server(), differences: Mutex::default() };
    let server = &pair.server;
    for channel in CHANNELS {
        let config = json!({"collection_period": 20_000, "storage": {"type": channel}});
        server.put(&bed.path(&format!("{channel}/config")), config).expect(204);
    }
    let mut generator = Generator::new(seed);

    // Enough for runs of several blocks.
    let regular: Vec<Document> = (0..11_000).map(|_| generator.sample(true)).collect();
    pair.publish(&regular, 500);
    pair.compare_all(&mut generator);
    pack(server, &bed, "packed");

    // Late samples, a replay that is cut differently, and deletes of packed and of fresh samples.
    let odd: Vec<Document> = (0..1200).map(|_| generator.sample(false)).collect();
    pair.publish(&[&odd, &regular[..2000], &odd[..300]].concat(), 77);
    for sample in regular[..6].iter().chain(&odd[..6]) {
        for channel in CHANNELS {
            server.delete(&bed.path(&format!("{channel}/data/{}", sample.get_object_id("_id").unwrap()))).expect(204);
        }
    }
    pair.compare_all(&mut generator);

    std::thread::scope(|scope| {
        let reads = scope.spawn(|| pair.compare_all(&mut generator));
        // Each replay gives the packer something to do, and changes no answer.
        for replayed in regular[100..].chunks(50).take_while(|_| !reads.is_finished()) {
            pair.publish(replayed, 20);
            server.admin.post(&upkeep_path(&bed, "packed"), "");
        }
    });

    pack(server, &bed, "packed");
    assert!(ids_with(&bed, "packed", "run:").iter().any(|id| id.ends_with(":0001")), "no run has two blocks");
    pair.compare_all(&mut generator);

    // Read again from the start, the deleted samples stay deleted.
    assert!(server.stop().success());
    CHANNELS.iter().for_each(|channel| bed.reset_offsets("default", &bed.topic(channel)));
    let pair = Pair { server: bed.server(), ..pair };
    CHANNELS.iter().for_each(|channel| await_drained(&bed, channel));
    pair.compare("data?format=ndjson", 200);
    pack(&pair.server, &bed, "packed");
    pair.compare("data?format=ndjson", 200);
    let differences = pair.differences.into_inner().unwrap();
    assert!(differences.is_empty(), "seed {seed}:\n{}", differences.join("\n\n"));
}
