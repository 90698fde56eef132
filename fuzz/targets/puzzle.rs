#![no_main]

use gyre_server::fuzz::PUZZLE;
use libfuzzer_sys::fuzz_target;

fuzz_target!(init: PUZZLE.seed_corpus(), |input| PUZZLE.check(input));
