//! End-to-end tests: the real binary, a real Kafka and a real MongoDB. Start with [`harness`].

mod access;
mod command_line;
mod dev;
mod direct;
mod encryption;
mod faults;
mod formats;
mod harness;
mod id_clashes;
mod import;
mod ingest;
mod interceptors;
mod listeners;
mod local_services;
mod logs;
mod operations;
mod original_databases;
mod outages;
mod own_plugins;
mod pools;
mod reading;
mod readme;
mod replays;
mod rollups;
mod rounds;
mod tasks;
