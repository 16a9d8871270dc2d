//! The calls of librdkafka that the `rdkafka` crate has no safe form of. All of hvdf's unsafe code for Kafka is in
//! this folder.
#![allow(unsafe_code)]

pub(super) mod admin;
pub(super) mod fetcher;

use std::ffi::{CStr, CString, c_char};
use std::ptr::{self, NonNull};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::client::{Client, ClientContext, OAuthToken};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::RDKafkaErrorCode;

/// A librdkafka object that is destroyed on drop.
struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

impl<T> Owned<T> {
    /// # Safety
    /// `pointer` is null, or an object that the caller owns and that `destroy` frees.
    unsafe fn new(pointer: *mut T, destroy: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        Some(Self(NonNull::new(pointer)?, destroy))
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the contract of `new`.
        unsafe { (self.1)(self.get()) }
    }
}

/// # Safety
/// `pointer` is null, or a C string that outlives `'a`.
unsafe fn text<'a>(pointer: *const c_char) -> &'a str {
    // SAFETY: the caller's.
    if pointer.is_null() { "" } else { unsafe { CStr::from_ptr(pointer) }.to_str().unwrap_or("") }
}

/// # Safety
/// `pointer` is null, or points to `length` items that outlive `'a`.
unsafe fn items<'a, T>(pointer: *const T, length: usize) -> Option<&'a [T]> {
    // SAFETY: the caller's.
    (!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, length) })
}

/// A new reference to a consumer's queue. The consumer cannot be destroyed before it is dropped.
fn consumer_queue<C: ConsumerContext>(consumer: &BaseConsumer<C>) -> Option<Owned<sys::rd_kafka_queue_t>> {
    // SAFETY: the client is alive, and the reference is ours.
    unsafe { Owned::new(sys::rd_kafka_queue_get_consumer(consumer.client().native_ptr()), sys::rd_kafka_queue_destroy) }
}

/// Hands a consumer's waiting events to its context: log lines, errors, and requests for a token.
pub(super) fn serve_events<C: ConsumerContext>(consumer: &BaseConsumer<C>) {
    // SAFETY: the queue is alive.
    let waiting = consumer_queue(consumer).map_or(0, |queue| unsafe { sys::rd_kafka_queue_length(queue.get()) });
    for _ in 0..waiting {
        consumer.poll(Duration::ZERO);
    }
}

/// Gives a client its OAUTHBEARER token. After a failure, librdkafka asks for another in ten seconds.
pub(super) fn set_token<C: ClientContext>(client: &Client<C>, token: Result<OAuthToken, String>) -> Result<(), String> {
    let outcome = token.and_then(|token| try_set_token(client, token));
    if let Err(reason) = &outcome {
        let reason = CString::new(reason.as_str()).unwrap_or_else(|_| c"no usable token".into());
        // SAFETY: the client is alive, and the call copies the reason.
        unsafe { sys::rd_kafka_oauthbearer_set_token_failure(client.native_ptr(), reason.as_ptr()) };
    }
    outcome
}

fn try_set_token<C: ClientContext>(client: &Client<C>, token: OAuthToken) -> Result<(), String> {
    let value = CString::new(token.token).map_err(|_| "the token holds a NUL")?;
    let principal = CString::new(token.principal_name).map_err(|_| "the token's subject holds a NUL")?;
    let mut reason = [0 as c_char; 256];
    // SAFETY: the client is alive, the call copies the strings, and it ends `reason` with a NUL.
    unsafe {
        let code = sys::rd_kafka_oauthbearer_set_token(
            client.native_ptr(),
            value.as_ptr(),
            token.lifetime_ms,
            principal.as_ptr(),
            ptr::null_mut(),
            0,
            reason.as_mut_ptr(),
            reason.len(),
        );
        match RDKafkaErrorCode::from(code) {
            RDKafkaErrorCode::NoError => Ok(()),
            _ => Err(text(reason.as_ptr()).to_owned()),
        }
    }
}
