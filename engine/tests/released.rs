//! Compiles, against today's `gyre_engine`, a program for each release that names all it exported.
//! There is nothing to run: a breaking change is a compile error.

#[path = "../../tests/released/rust/gyre_engine_0_1_0.rs"]
mod v0_1_0;
#[path = "../../tests/released/rust/gyre_engine_0_1_0_objects.rs"]
mod v0_1_0_objects;
