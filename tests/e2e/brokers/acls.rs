//! A broker with an authorizer. Each service starts with no ACL and is given the one that it names, step by step, so it
//! ends with exactly those that docs/kafka.md lists.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

/// With their numbers in Kafka's protocol.
#[derive(Debug, Clone, Copy)]
enum Operation {
    Read = 3,
    Write = 4,
    Create = 5,
    Delete = 6,
    Describe = 8,
    DescribeConfigs = 10,
    AlterConfigs = 11,
}

#[derive(Clone, Copy)]
enum Resource {
    Topic = 2,
    Group = 3,
}

struct Cluster {
    bed: Bed,
    sasl_port: u16,
}

impl Cluster {
    /// The test's own clients use the plain listener, where they may do anything.
    fn start() -> Self {
        let sasl_port = free_port().unwrap();
        let users =
            r#"org.apache.kafka.common.security.plain.PlainLoginModule required user_ingest="pw" user_writer="pw";"#;
        let bed = Bed::on(Services::new().with_kafka(|kafka| {
            add_sasl_listener(kafka, sasl_port);
            set_properties(
                kafka,
                &[
                    ("authorizer.class.name", "org.apache.kafka.metadata.authorizer.StandardAuthorizer"),
                    ("super.users", "User:ANONYMOUS"),
                    ("sasl.enabled.mechanisms", "PLAIN"),
                    ("listener.name.sasl_plaintext.plain.sasl.jaas.config", users),
                ],
            );
        }));
        Self { bed, sasl_port }
    }

    /// Starts `ingest` or `writer` as the user of that name.
    fn service(&self, command: &str) -> Hvdf {
        self.bed
            .command(command)
            .set(format!("kafka.brokers=127.0.0.1:{}", self.sasl_port))
            .set("kafka.properties.security.protocol=SASL_PLAINTEXT")
            .set("kafka.properties.sasl.mechanism=PLAIN")
            .set(format!("kafka.properties.sasl.username={command}"))
            .set("kafka.properties.sasl.password=pw")
            .start()
    }

    /// Allows an operation on all of the bed's channel topics, or all of its groups.
    fn allow(&self, user: &str, operation: Operation, resource: Resource) {
        let prefix = match resource {
            Resource::Topic => format!("{}.", self.bed.prefix),
            Resource::Group => format!("{}-writer-", self.bed.prefix),
        };
        self.allow_on(user, operation, resource, &prefix);
    }

    /// Sends version 1 of CreateAcls. The `rdkafka` crate lacks it, and Kafka's tool would start a JVM for each ACL.
    fn allow_on(&self, user: &str, operation: Operation, resource: Resource, prefix: &str) {
        const CREATE_ACLS: i16 = 30;
        const PREFIXED: u8 = 4;
        const ALLOW: u8 = 3;
        let string = |text: &str| [&(text.len() as i16).to_be_bytes(), text.as_bytes()].concat();
        let (version, correlation_id, count) = (1_i16, 0_i32, 1_i32);
        let request = [
            &CREATE_ACLS.to_be_bytes()[..],
            &version.to_be_bytes(),
            &correlation_id.to_be_bytes(),
            &string("test"),
            &count.to_be_bytes(),
            &[resource as u8],
            &string(prefix),
            &[PREFIXED],
            &string(&format!("User:{user}")),
            &string("*"),
            &[operation as u8, ALLOW],
        ]
        .concat();
        let mut broker = TcpStream::connect(&self.bed.services.brokers).unwrap();
        broker.set_read_timeout(Some(DEADLINE)).unwrap();
        broker.write_all(&[&(request.len() as i32).to_be_bytes()[..], &request].concat()).unwrap();
        // Four numbers of four bytes each, and then the error code.
        let mut reply = [0; 18];
        broker.read_exact(&mut reply).unwrap();
        assert_eq!(reply[16..], [0, 0], "cannot allow {operation:?}");
    }
}

/// Repeats a request until it is refused for this ACL. An earlier grant takes a moment to reach the broker.
#[track_caller]
fn await_refusal(status: u16, acl: &str, request: impl Fn() -> Reply) {
    let names_acl = |reply: &Reply| reply.text.contains(&format!("the ACL {acl}"));
    poll_for(DEADLINE, || Some(request()).filter(names_acl)).unwrap_or_else(request).containing(acl).expect(status);
}

#[test]
fn each_service_names_the_acl_that_it_lacks_and_runs_with_the_least() {
    let cluster = Cluster::start();
    let (ingest, writer, query) =
        (cluster.service("ingest"), cluster.service("writer"), cluster.bed.start("query", &[]));
    ingest_gets_its_acls(&cluster, &ingest);
    writer_gets_its_acls(&cluster, &ingest, &writer, &query);
    writer.admin.get("/healthcheck").expect(200);
}

fn ingest_gets_its_acls(cluster: &Cluster, ingest: &Hvdf) {
    let bed = &cluster.bed;
    let allow = |operation, resource| cluster.allow("ingest", operation, resource);
    let post = |channel: &str| ingest.post(&bed.path(&format!("{channel}/data")), "{}");
    await_refusal(503, &format!("Describe on the topic {}", bed.topic("c")), || post("c"));
    allow(Operation::Describe, Resource::Topic);
    await_refusal(503, "Create on the topic", || post("c"));
    // A topic that could not be made again is not deleted.
    bed.create_topic(&bed.topic("theirs"), 2);
    ingest.put(&bed.path("theirs/config"), "{topic: {partitions: 1}}").expect(409).containing("the ACL Create");
    assert_eq!(bed.partitions(&bed.topic("theirs")), 2);
    allow(Operation::Create, Resource::Topic);
    // Without any Write, Kafka gives the producer no id, and that is fatal to it.
    await_refusal(503, "Write on the topic", || post("c"));
    allow(Operation::Write, Resource::Topic);
    eventually_eq("a POST", 200, || post("c").status);
    assert!(ingest.log().contains("the Kafka producer has failed, and is replaced"));
    assert_eq!(bed.end_offsets(&bed.topic("c")).iter().sum::<i64>(), 1);

    let put = |config: &str| ingest.put(&bed.path("empty/config"), config);
    let resize = || put("{topic: {partitions: 1}}");
    put("{}").expect(204);
    await_refusal(409, "DescribeConfigs on the topic", resize);
    allow(Operation::DescribeConfigs, Resource::Topic);
    await_refusal(409, "AlterConfigs on the topic", resize);
    put("{topic: {retention: {days: 1}}}").expect(409).containing("the ACL AlterConfigs");
    allow(Operation::AlterConfigs, Resource::Topic);
    await_refusal(409, "Delete on the topic", resize);
    ingest.delete(&bed.path("empty")).expect(409).containing("the ACL Delete");
    post("empty").expect(200);
    await_refusal(409, &format!("Describe on the group {}-writer-default", bed.prefix), || put("{max_backlog: 9}"));
    allow(Operation::Describe, Resource::Group);
    allow(Operation::Delete, Resource::Topic);
    eventually_eq("max_backlog", 204, || put("{max_backlog: 9}").status);
    eventually_eq("the deletion", 204, || ingest.delete(&bed.path("empty")).status);
    put("{}").expect(204);
    resize().expect(204);
}

fn writer_gets_its_acls(cluster: &Cluster, ingest: &Hvdf, writer: &Hvdf, query: &Hvdf) {
    let bed = &cluster.bed;
    let allow = |operation, resource| cluster.allow("writer", operation, resource);
    let await_problem = |channel: &str, text: &str| await_in_state(query, &bed.path(channel), "problems", text);
    await_problem("c", &format!("the ACL Read on the topic {}.*", bed.prefix));
    cluster.allow_on("writer", Operation::Describe, Resource::Topic, &bed.topic("c"));
    await_problem("c", &format!("the ACL Read on the group {}-writer-default", bed.prefix));
    await_problem("empty", &format!("the ACL Read on the topic {}", bed.topic("empty")));
    allow(Operation::Read, Resource::Group);
    await_problem("c", &format!("the ACL Read on the topic {}", bed.topic("c")));
    allow(Operation::Read, Resource::Topic);
    bed.await_count("c", 1);
    await_in_state(query, &bed.path("c"), "warnings", "the ACL DescribeConfigs on the topic");
    allow(Operation::DescribeConfigs, Resource::Topic);

    let out = format!("out{}", bed.id);
    let config = json!({
        "topic": {"retention": 1000, "keep_until_stored": true},
        "listeners": [{"type": "kafka", "config": {"topic": out}}],
    });
    ingest.put(&bed.path("c/config"), config).expect(204);
    ingest.post(&bed.path("c/data?wait=true"), "{}").expect(200);
    writer.await_log(&format!("the ACL Write on the topic {out}"));
    cluster.allow_on("writer", Operation::Create, Resource::Topic, &out);
    cluster.allow_on("writer", Operation::Write, Resource::Topic, &out);
    await_problem("c", "the ACL Delete on the topic");
    allow(Operation::Delete, Resource::Topic);
    ingest.post(&bed.path("c/data?wait=true"), "{}").expect(200);
    eventually("the trim", || bed.offset_ranges(&bed.topic("c")).iter().all(|range| range.is_empty()).then_some(()));
    eventually("the listener's record", || bed.end_offsets(&out).into_iter().find(|end| *end > 0));
    let says_acl = || query.get(&bed.path("c")).expect(200).text.contains("the ACL");
    eventually_eq("the state to name no ACL", false, says_acl);
}
