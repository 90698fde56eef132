#![no_main]

use gyre_server::fuzz::TOOL_CALLS;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: TOOL_CALLS.seed_corpus(), |input| TOOL_CALLS.check(input));
