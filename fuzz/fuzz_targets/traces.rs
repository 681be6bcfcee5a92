//! Any bytes as a trace, in any compression, encoding and format.
#![no_main]

use ubidata_traces::Reader;

/// A small archive can hold any number of records.
const MAX_RECORDS: usize = 10_000;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match Reader::new(bytes) {
        Ok(reader) => reader.take(MAX_RECORDS).map_while(Result::ok).for_each(drop),
        Err(error) => _ = error.to_string(),
    }
});
