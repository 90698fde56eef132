#![no_main]

use libfuzzer_sys::{arbitrary::Unstructured, fuzz_target};

fuzz_target!(|bytes| {
    _ = gyre_server::fuzz::tool_calls(&mut Unstructured::new(bytes));
});
