//! Runs work that computes for a long time between its awaits.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;

use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::oneshot;

thread_local! {
    static IS_OWN_THREAD: Cell<bool> = const { Cell::new(false) };
}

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

/// For work that goes on for minutes, and allocates all the while. [`run`] would move it from thread to thread, and the
/// allocator would keep free memory for each. Like a task, it is dropped when the runtime shuts down.
pub fn spawn_on_own_thread(
    name: &str,
    work: impl Future<Output = ()> + Send + 'static,
) -> std::io::Result<()> {
    let runtime = Handle::current();
    let (mut on_runtime, on_thread) = oneshot::channel::<()>();
    runtime.spawn(async move { on_runtime.closed().await });
    let work_until_shutdown = async {
        tokio::select! {
            biased;
            _ = on_thread => {}
            () = work => {}
        }
    };
    let thread = std::thread::Builder::new().name(name.into()).spawn(move || {
        IS_OWN_THREAD.set(true);
        runtime.block_on(work_until_shutdown);
    });
    thread.map(drop)
}

/// Whether the caller may block, since no other work shares its thread.
pub fn is_on_own_thread() -> bool {
    IS_OWN_THREAD.get()
}

/// At least one.
pub fn half_the_cores() -> usize {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() / 2).max(1)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use tokio::runtime::Runtime;

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn work_stays_on_its_own_thread_through_heavy_steps_and_waits() {
        let (report, reported) = oneshot::channel();
        let work = async {
            let mut threads = Vec::new();
            for _ in 0..20 {
                threads.push(run(async { (thread::current().id(), is_on_own_thread()) }).await);
                tokio::time::sleep(std::time::Duration::from_millis(1)).await;
            }
            threads.dedup();
            report.send(threads).unwrap();
        };
        spawn_on_own_thread("test", work).unwrap();
        assert!(matches!(reported.await.unwrap()[..], [(_, true)]));
        assert!(!is_on_own_thread());
    }

    #[test]
    fn work_on_its_own_thread_is_dropped_with_the_runtime() {
        let runtime = Runtime::new().unwrap();
        let (held, watcher) = mpsc::channel::<()>();
        let endless = async move {
            let _held = held;
            std::future::pending().await
        };
        runtime.block_on(async { spawn_on_own_thread("test", endless) }).unwrap();
        assert_eq!(watcher.try_recv(), Err(mpsc::TryRecvError::Empty));
        drop(runtime);
        assert_eq!(watcher.recv(), Err(mpsc::RecvError));
    }
}
