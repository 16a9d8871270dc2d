//! What sets a request's samples apart from all others. For a keyed request it follows from the key and the samples
//! alone, so that every process gives every copy the same ids, parts and partitions.

use std::sync::atomic::{AtomicU64, Ordering};

use hvdf_formats::{Parsed, Timestamp};
use xxhash_rust::xxh3::Xxh3Default;

/// A start has 47 bits of an id's 48, so that counting on keeps samples of one millisecond in order.
const START_MASK: u64 = (1 << 47) - 1;
/// Samples without a source stay with one partition for this long, which lets small requests share a batch.
const STICKY_MS: i64 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Identity {
    /// The unique part of the first sample's id. The others count on from it.
    pub(super) first_unique: u64,
    /// Stands for the hash of the source in samples that have none.
    pub(super) sourceless_hash: u32,
    /// Of a keyed request.
    pub(super) digest: Option<u128>,
}

/// Hands out the unique parts of this process's ids.
pub(crate) struct UniqueCounter(AtomicU64);

impl UniqueCounter {
    pub(crate) fn new() -> Self {
        Self(AtomicU64::new(rand::random::<u64>() & START_MASK))
    }

    /// The samples must not have their ids yet.
    pub(super) fn identify(&self, parsed: &Parsed, idempotency_key: Option<&str>) -> Identity {
        let Some(key) = idempotency_key else {
            // A sample's index counts the rejects of a partial write too.
            let indexes = parsed.samples.len() + parsed.rejects.len();
            let first_unique = self.0.fetch_add(indexes as u64, Ordering::Relaxed);
            return Identity {
                first_unique,
                sourceless_hash: (Timestamp::now().millis() / STICKY_MS) as u32,
                digest: None,
            };
        };
        let digest = digest(key, parsed);
        Identity {
            first_unique: digest as u64 & START_MASK,
            sourceless_hash: (digest >> 64) as u32,
            digest: Some(digest),
        }
    }
}

fn digest(key: &str, parsed: &Parsed) -> u128 {
    let mut hasher = Xxh3Default::new();
    let mut add = |bytes: &[u8]| {
        hasher.update(&(bytes.len() as u64).to_le_bytes());
        hasher.update(bytes);
    };
    add(key.as_bytes());
    add(&parsed.bytes);
    parsed.samples.iter().filter_map(|sample| parsed.measurement(sample)).for_each(|name| add(name.as_bytes()));
    hasher.digest128()
}

#[cfg(test)]
mod tests {
    use hvdf_formats::{ReadOptions, read_samples};

    use super::*;

    fn identify(counter: &UniqueCounter, body: &str, key: Option<&str>) -> Identity {
        counter.identify(&read_samples(body.as_bytes(), &ReadOptions::default(), Timestamp::MIN).unwrap(), key)
    }

    #[test]
    fn requests_without_a_key_count_on() {
        let counter = UniqueCounter::new();
        let first = identify(&counter, "[{ts: 1}, {ts: 1}]", None);
        assert_eq!(identify(&counter, "{ts: 1}", None).first_unique, first.first_unique + 2);
    }

    #[test]
    fn a_reject_uses_up_its_id() {
        let counter = UniqueCounter::new();
        let first = identify(&counter, "[42, {ts: 1}]", None);
        assert_eq!(identify(&counter, "{ts: 1}", None).first_unique, first.first_unique + 2);
    }

    #[test]
    fn a_keyed_request_is_its_key_and_its_samples() {
        let keyed = |body, key| identify(&UniqueCounter::new(), body, Some(key));
        assert_eq!(keyed("{ts: 1}", "a"), keyed(r#"[{"ts":1}]"#, "a"));
        assert_ne!(keyed("{ts: 1}", "a").digest, keyed("{ts: 1}", "b").digest);
        assert_ne!(keyed("{ts: 1}", "a").digest, keyed("{ts: 2}", "a").digest);
    }

    /// A retry that reaches a newer version of ingest must still be known for the same request.
    #[test]
    fn the_digest_is_fixed() {
        assert_eq!(
            identify(&UniqueCounter::new(), "{ts: 1, source: 'a', data: 2}", Some("k")).digest,
            Some(2700248049856917822665686318264146715)
        );
    }
}
