#![no_main]

use libfuzzer_sys::{arbitrary::Unstructured, fuzz_target};

fuzz_target!(|bytes| {
    _ = gyre_server::fuzz::request(&mut Unstructured::new(bytes));
});
