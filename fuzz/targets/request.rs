#![no_main]

use gyre_server::fuzz::REQUEST;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: REQUEST.seed_corpus(), |input| REQUEST.check(input));
