//! End-to-end tests: the real binary, a real Kafka and a real MongoDB. Start with [`harness`].

mod harness;
mod local_services;
mod dev;
mod faults;
mod outages;
mod direct;
mod listeners;
mod pools;
mod replays;
mod formats;
mod import;
mod access;
mod command_line;
mod encryption;
mod logs;
mod operations;
mod ingest;
mod readme;
mod interceptors;
mod original_databases;
mod own_plugins;
mod rollups;
mod tasks;
mod reading;
mod id_clashes;
