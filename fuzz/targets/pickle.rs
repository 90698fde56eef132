#![no_main]

use gyre_server::fuzz::PICKLE;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: PICKLE.seed_corpus(), |input| PICKLE.check(input));
