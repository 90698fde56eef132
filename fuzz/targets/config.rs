#![no_main]

use gyre_server::fuzz::CONFIG;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: CONFIG.seed_corpus(), |input| CONFIG.check(input));
