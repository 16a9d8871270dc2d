//! End-to-end tests: the real binary, a real Kafka and a real MongoDB. Start with [`harness`].

mod harness;
mod local_services;
