fn main() -> std::process::ExitCode {
    cistern_cli::main("cistern")
}
