#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hvdf_fuzz::columns::block(input));
