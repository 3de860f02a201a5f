//! The `fieldpass` binary.

fn main() -> std::process::ExitCode {
    fieldpass::cli::run()
}
