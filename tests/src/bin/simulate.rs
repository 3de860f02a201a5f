//! `make simulate`: runs the simulation for a range of seeds, on every core.

use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use fieldpass_tests::database::Db;
use fieldpass_tests::simulation::{self, Totals};

fn main() -> ExitCode {
    let numbers: Vec<u64> =
        std::env::args().skip(1).map(|number| number.parse().expect("a number")).collect();
    let [first, runs] = numbers[..] else { panic!("usage: simulate FIRST_SEED RUNS") };
    // A failure is printed once, with its seed.
    std::panic::set_hook(Box::new(|panic| eprintln!("failed at {}", panic.location().unwrap())));
    let (next, tally) = (AtomicU64::new(first), Mutex::new((0, 0, Totals::default())));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::SeqCst))
            .take_while(|seed| *seed < first + runs);
        for seed in seeds {
            // A runtime for each run, so that nothing of one outlives it.
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let outcome = runtime.block_on(simulation::run(seed, Db::Sqlite));
            let (passed, failed, totals) = &mut *tally.lock().unwrap();
            match outcome {
                Ok(run) => {
                    *passed += 1;
                    *totals += run;
                }
                Err(failure) => {
                    *failed += 1;
                    eprintln!("{failure}\n");
                }
            }
            if *failed >= 5 {
                return;
            } else if (*passed + *failed) % 500 == 0 {
                println!("{} runs", *passed + *failed);
            }
        }
    };
    std::thread::scope(|threads| {
        (0..std::thread::available_parallelism().unwrap().get()).for_each(|_| drop(threads.spawn(work)))
    });
    let (passed, failed, totals) = tally.into_inner().unwrap();
    println!("{totals:?}\n{passed} passed, {failed} failed");
    ExitCode::from(u8::from(failed > 0))
}
