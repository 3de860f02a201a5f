//! Runs work that computes for a long time between its awaits.

use std::future::poll_fn;
use std::pin::pin;

use tokio::runtime::{Handle, RuntimeFlavor};

/// While `work` computes, another thread takes over this one's other tasks. Otherwise they would wait for it, and a
/// revocation may be among them.
pub async fn run<T>(work: impl Future<Output = T>) -> T {
    let mut work = pin!(work);
    match Handle::current().runtime_flavor() {
        RuntimeFlavor::MultiThread => {
            poll_fn(|context| tokio::task::block_in_place(|| work.as_mut().poll(context))).await
        }
        _ => work.await,
    }
}

/// At least one.
pub fn half_the_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2).max(1)
}
