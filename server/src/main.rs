//! The `gyre` binary. Its code is a library only so that the fuzzers can link it.

fn main() -> std::process::ExitCode {
    gyre_server::main()
}
