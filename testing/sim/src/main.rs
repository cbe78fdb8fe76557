//! `make sim`.

#[cfg(debug_assertions)]
fn main() -> std::process::ExitCode {
    cistern_sim::suite::main()
}

#[cfg(not(debug_assertions))]
fn main() -> std::process::ExitCode {
    eprintln!("the simulation needs the routers' test hooks, which a release build lacks: run `make sim`");
    std::process::ExitCode::FAILURE
}
