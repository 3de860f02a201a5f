//! Times a durable capture beside a bare durable SQLite insert, with a short queue and a long one.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fieldpass_agent_core::{Agent, Clock, Host, KeyFile, Reading, SoftwareKeys};
use fieldpass_tests::client::Site;
use fieldpass_tests::http::agent_transport;
use fieldpass_tests::processes::AgentCli;
use fieldpass_tests::{OP1, Seeded};
use rusqlite::Connection;

use crate::readings::reading;
use crate::table::{Table, quantile};

const SAMPLES: usize = 2000;
pub const BACKLOG: usize = 100_000;

/// The same clocks as the agent's command line reads, so that both can use one folder.
struct SystemClock {
    boot: String,
    uptime: Duration,
    since: Instant,
}

impl SystemClock {
    fn new() -> Self {
        let read =
            |path| std::fs::read_to_string(path).unwrap().split_whitespace().next().unwrap().to_owned();
        let uptime = Duration::from_secs_f64(read("/proc/uptime").parse::<f64>().unwrap() + 0.01);
        Self { boot: read("/proc/sys/kernel/random/boot_id"), uptime, since: Instant::now() }
    }
}

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the host's clock")]
    fn read(&self) -> Reading {
        Reading {
            wall: std::time::SystemTime::now().into(),
            elapsed: self.uptime + self.since.elapsed(),
            boot: self.boot.clone(),
        }
    }
}

pub fn open(cli: &AgentCli) -> Agent {
    let keys = Arc::new(SoftwareKeys(KeyFile(cli.key_file.clone())));
    Agent::open(
        &cli.dir,
        Host { keys, clock: Arc::new(SystemClock::new()), transport: Arc::new(agent_transport()) },
    )
    .unwrap()
}

pub fn queue(agent: &Agent, random: &mut Seeded, count: usize) {
    for _ in 0..count / 1000 {
        let readings: Vec<String> = (0..1000).map(|_| reading(random)).collect();
        agent
            .capture_many("reading", &readings.iter().map(String::as_bytes).collect::<Vec<_>>(), &[])
            .unwrap();
    }
}

/// Returns the agent, with its backlog unsent.
pub async fn measure(hub: &Site, folder: &Path, table: &mut Table) -> AgentCli {
    let cli = AgentCli::ready(&folder.join("backlogged"), hub, OP1).await;
    let agent = open(&cli);
    let mut random = Seeded(1);
    let floor = Connection::open(folder.join("floor.db")).unwrap();
    floor.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE rows (n INTEGER PRIMARY KEY, body BLOB)").unwrap();
    let mut insert = floor.prepare("INSERT INTO rows (body) VALUES (?)").unwrap();

    for (work, backlog) in [("A durable capture", 0), ("The same, with 100,000 queued", BACKLOG)] {
        queue(&agent, &mut random, backlog);
        let mut captures = Vec::new();
        let mut inserts = Vec::new();
        // They alternate, so that both see the same disk conditions. The first half is a warm-up, in which
        // both logs reach their steady size.
        for _ in 0..2 * SAMPLES {
            let payload = reading(&mut random).into_bytes();
            let start = Instant::now();
            agent.capture("reading", &payload, &[]).unwrap();
            let between = Instant::now();
            insert.execute([&payload]).unwrap();
            inserts.push(between.elapsed());
            captures.push(between - start);
        }
        let capture = quantile(&mut captures[SAMPLES..], 0.5);
        let insert = quantile(&mut inserts[SAMPLES..], 0.5);
        let measured = format!("{capture:.0} µs, {:.2} times the floor", capture / insert);
        table.row(
            work,
            measured,
            &format!("a bare durable insert, {insert:.0} µs"),
            "2 times",
            capture <= 2.0 * insert,
        );
    }
    cli
}
