//! The traits that `gyre_engine` 0.1.0 implemented for trait objects. rustdoc does not list these,
//! so `tests/released/pin_rust.py` cannot find them. Like its files, this one never changes.

#![allow(dead_code)]

fn observer() {
    fn implements<T: ?Sized + std::fmt::Debug>() {}
    implements::<dyn gyre_engine::Observer>();
}
