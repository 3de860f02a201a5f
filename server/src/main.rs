//! The `fieldpass` binary.

/// A request makes hundreds of small allocations, on several threads. SQLite uses the C library's allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    fieldpass::cli::run()
}
