//! As much of Kafka's and MongoDB's wire protocols as the proxy needs: where a message ends, which request a reply
//! answers, and whether the two are a write that the server has applied.

use std::io::{self, Read};

use bson::RawDocument;

const KAFKA_PRODUCE: i16 = 0;
const MONGODB_OP_MSG: i32 = 2013;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Protocol {
    /// Big-endian. A request starts with its size, API key, API version and correlation id; a reply with its size and
    /// that id.
    Kafka,
    /// Little-endian. A message starts with its size, its id, the id that it answers, and its opcode.
    MongoDb,
}

impl Protocol {
    /// One message, with its size field.
    pub(super) fn read_message(self, mut stream: impl Read) -> io::Result<Vec<u8>> {
        let mut message = vec![0; 4];
        stream.read_exact(&mut message)?;
        let size = self.i32_at(&message, 0) as usize;
        let whole_size = match self {
            Self::Kafka => 4 + size,
            Self::MongoDb => size,
        };
        message.resize(whole_size, 0);
        stream.read_exact(&mut message[4..])?;
        Ok(message)
    }

    pub(super) fn request_id(self, request: &[u8]) -> i32 {
        match self {
            Self::Kafka => self.i32_at(request, 8),
            Self::MongoDb => self.i32_at(request, 4),
        }
    }

    /// The id of the request that this reply answers.
    pub(super) fn replied_id(self, reply: &[u8]) -> i32 {
        match self {
            Self::Kafka => self.i32_at(reply, 4),
            Self::MongoDb => self.i32_at(reply, 8),
        }
    }

    fn i32_at(self, message: &[u8], at: usize) -> i32 {
        let bytes = message[at..at + 4].try_into().unwrap();
        match self {
            Self::Kafka => i32::from_be_bytes(bytes),
            Self::MongoDb => i32::from_le_bytes(bytes),
        }
    }
}

/// A request, and the server's reply to it.
pub(crate) struct Exchange<'a> {
    pub(super) request: &'a [u8],
    pub(super) reply: &'a [u8],
}

impl Exchange<'_> {
    /// Whether MongoDB has inserted or updated documents in a collection whose name starts with `prefix`.
    pub(crate) fn wrote_to_collection(&self, prefix: &str) -> bool {
        let (Some(command), Some(reply)) = (mongodb_body(self.request), mongodb_body(self.reply)) else { return false };
        let collection = command.get_str("insert").or_else(|_| command.get_str("update"));
        collection.is_ok_and(|name| name.starts_with(prefix)) && reply.get_i32("n").is_ok_and(|written| written > 0)
    }

    /// Whether Kafka has appended the records of a produce request, going by the first partition in its reply.
    pub(crate) fn appended_records(&self) -> bool {
        // After the size, the id, the header's tagged fields and the number of topics.
        const TOPIC_AT: usize = 10;
        if kafka_i16_at(self.request, 4) != KAFKA_PRODUCE {
            return false;
        }
        let topic_bytes = match kafka_i16_at(self.request, 6) {
            // A short name follows one byte that holds its length plus one.
            9..=12 => usize::from(self.reply[TOPIC_AT]),
            // The topic's id.
            13 => 16,
            version => panic!("version {version} of the produce request is not known here"),
        };
        // The number of partitions and the partition's index come before its error code.
        kafka_i16_at(self.reply, TOPIC_AT + topic_bytes + 1 + 4) == 0
    }
}

fn kafka_i16_at(message: &[u8], at: usize) -> i16 {
    i16::from_be_bytes([message[at], message[at + 1]])
}

/// The command or the reply in an `OP_MSG`, which the driver and the server both put into its first section.
fn mongodb_body(message: &[u8]) -> Option<&RawDocument> {
    // After the header and the flags.
    const SECTION_KIND_AT: usize = 20;
    if Protocol::MongoDb.i32_at(message, 12) != MONGODB_OP_MSG || message[SECTION_KIND_AT] != 0 {
        return None;
    }
    let body = &message[SECTION_KIND_AT + 1..];
    RawDocument::from_bytes(&body[..Protocol::MongoDb.i32_at(body, 0) as usize]).ok()
}
