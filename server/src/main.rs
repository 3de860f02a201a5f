//! The `fieldpass` binary.

/// A request makes hundreds of small allocations, on several threads. SQLite's come here too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    fieldpass::cli::run()
}
