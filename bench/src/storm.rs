//! Measures a reconnect storm: at a change of shift, every phone reconnects at once.

use std::path::Path;
use std::time::Duration;

use fieldpass_tests::Seeded;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::text;
use fieldpass_tests::postgres::Cluster;
use fieldpass_tests::processes::{HubProcess, free_port};
use futures_util::future::{join_all, try_join_all};
use futures_util::{StreamExt, stream};
use reqwest::Method;
use tokio::time::{Instant, sleep, sleep_until};

use crate::fleet::{self, Phone};
use crate::table::{Table, median, quantile};
use crate::{refresh, usage};

const PHONES: usize = 10_000;
const WITHIN: Duration = Duration::from_secs(30);
const CAPTURES: usize = 20;

/// Processor time used.
struct Cpu {
    hub: f64,
    database: f64,
}

struct Storm {
    /// How long each reconnect took, from the moment that it was due.
    times: Vec<Duration>,
    /// In milliseconds, for one reconnect.
    cpu: Cpu,
}

/// A hub and its phones.
struct Deployment {
    hub: HubProcess,
    database: Option<u32>,
    phones: Vec<Phone>,
    random: Seeded,
    sent: usize,
}

impl Deployment {
    async fn new(mut hub: HubProcess, database: Option<u32>, phones: usize) -> Self {
        let phones = fleet::enrol(&hub, phones).await;
        // So that the peak of memory is the storm's, not the import's.
        hub.stop().await;
        hub.resume().await;
        Self { hub, database, phones, random: Seeded(4), sent: 0 }
    }

    /// In seconds, so far.
    fn cpu(&self) -> Cpu {
        Cpu { hub: usage::cpu(self.hub.pid()), database: self.database.map_or(0.0, usage::cpu) }
    }

    /// The first `count` phones reconnect at random moments, whether or not the hub keeps up. They then go to
    /// the back of the list.
    async fn storm(&mut self, count: usize, within: Duration) -> Storm {
        let prepare = |phone: Phone| {
            let moment = within.mul_f64(self.random.below(1 << 30) as f64 / f64::from(1 << 30));
            (phone.prepare(CAPTURES, 0, &mut self.random), phone, moment)
        };
        let ready: Vec<_> = self.phones.drain(..count).map(prepare).collect();
        let before = self.cpu();
        let start = Instant::now() + Duration::from_millis(200);
        let tasks = ready.into_iter().map(|(upload, mut phone, moment)| {
            let hub = self.hub.url.clone();
            tokio::spawn(async move {
                sleep_until(start + moment).await;
                phone.reconnect(&hub, upload).await;
                (phone, (start + moment).elapsed())
            })
        });
        let (phones, times): (Vec<_>, _) = try_join_all(tasks).await.unwrap().into_iter().unzip();
        self.phones.extend(phones);
        self.sent += count * CAPTURES;
        let after = self.cpu();
        let each = |seconds: f64| seconds * 1e3 / count as f64;
        Storm {
            times,
            cpu: Cpu { hub: each(after.hub - before.hub), database: each(after.database - before.database) },
        }
    }

    /// Every phone reconnects, 64 at a time. Returns how many did in a second.
    async fn max_throughput(&mut self) -> f64 {
        let uploads: Vec<_> =
            self.phones.iter().map(|phone| phone.prepare(CAPTURES, 0, &mut self.random)).collect();
        let start = Instant::now();
        let hub = &self.hub.url;
        stream::iter(self.phones.iter_mut().zip(uploads))
            .for_each_concurrent(64, |(phone, upload)| phone.reconnect(hub, upload))
            .await;
        self.sent += self.phones.len() * CAPTURES;
        self.phones.len() as f64 / start.elapsed().as_secs_f64()
    }

    /// Kilobytes of the hub's memory for each phone that holds a request open, to hear of news at once.
    async fn memory_per_long_poll(&mut self) -> f64 {
        const LISTENERS: usize = 2000;
        self.hub.stop().await;
        self.hub.resume().await;
        let pid = self.hub.pid();
        let before = usage::memory(pid, "VmRSS");
        let hub = &self.hub.url;
        let listeners = self.phones.iter_mut().take(LISTENERS).zip(0..).map(|(phone, number)| {
            let request = phone.prepare(0, 8, &mut self.random);
            async move {
                sleep(Duration::from_millis(2) * number).await;
                phone.reconnect(hub, request).await
            }
        });
        let all_waiting = async {
            sleep(Duration::from_secs(7)).await;
            usage::memory(pid, "VmRSS")
        };
        (tokio::join!(join_all(listeners), all_waiting).1 - before) * 1e3 / LISTENERS as f64
    }

    async fn assert_nothing_lost(&self) {
        let mut ids = std::collections::HashSet::new();
        let mut read = 0;
        let mut after = String::new();
        loop {
            let page = self
                .hub
                .backend(Method::GET, &format!("/captures?limit=1000&after={after}"))
                .send()
                .await
                .ok();
            let items = page["items"].as_array().unwrap();
            if items.is_empty() {
                return assert_eq!((read, ids.len()), (self.sent, self.sent));
            }
            ids.extend(items.iter().map(|item| text(&item["id"])));
            read += items.len();
            after = text(&page["next_cursor"]);
        }
    }

    async fn report(&mut self, on: &str, table: &mut Table) {
        let mut alone = Vec::new();
        for _ in 0..20 {
            alone.extend(self.storm(1, Duration::ZERO).await.times);
        }
        let Storm { mut times, cpu: Cpu { hub, database } } = self.storm(self.phones.len(), WITHIN).await;
        let peak = usage::memory(self.hub.pid(), "VmHWM");
        self.assert_nothing_lost().await;
        let [middle, late] = [0.5, 0.99].map(|share| quantile(&mut times, share) / 1e3);
        table.row(
            &format!("{},000 phones reconnect in 30 s, on {on}", self.phones.len() / 1000),
            format!("no error, none lost; {middle:.1} ms; 99th percentile, {late:.0} ms"),
            &format!("one phone alone, {:.1} ms", quantile(&mut alone, 0.5) / 1e3),
            "500 ms",
            late < 500.0,
        );
        table.row(
            "The hub's peak memory in that storm",
            format!("{peak:.0} MB"),
            "",
            "150 MB",
            peak <= 150.0,
        );
        let cpu = if self.database.is_some() {
            format!("{hub:.2} ms in the hub, {database:.2} ms in PostgreSQL")
        } else {
            format!("{hub:.2} ms")
        };
        table.row("CPU for one of those reconnects", cpu, "", "", true);
        table.row(
            "Reconnects as fast as they are answered",
            format!("{:.0} a second", self.max_throughput().await),
            "",
            "",
            true,
        );
    }
}

pub async fn on_sqlite(folder: &Path, table: &mut Table) {
    let deployment = async |name, phones| {
        Deployment::new(HubProcess::start(&folder.join(name), &Db::Sqlite).await, None, phones).await
    };
    let mut large = deployment("storm", PHONES).await;
    let size = |deployment: &Deployment| deployment.hub.data.join("hub.db").metadata().unwrap().len() as f64;
    let before = size(&large);
    large.report("SQLite", table).await;
    let each = (size(&large) - before) / large.sent as f64;

    // Each hub ends up with 20,000 more captures, so the one has ten times the other's throughout.
    let mut small = deployment("tenth", PHONES / 10).await;
    small.max_throughput().await;
    let mut tenth = Vec::new();
    let mut whole = Vec::new();
    for _ in 0..3 {
        tenth.push(small.storm(PHONES / 30, WITHIN / 30).await.cpu.hub);
        whole.push(large.storm(PHONES / 30, WITHIN / 30).await.cpu.hub);
    }
    eprintln!("CPU for a reconnect, in ms: {whole:.2?}, and with a tenth {tenth:.2?}");
    let tenth = median(&mut tenth);
    let whole = median(&mut whole);
    table.row(
        "A reconnect, with ten times the people, devices and captures",
        format!("{whole:.2} ms of CPU, {:.2} times", whole / tenth),
        &format!("with 1,000 phones, {tenth:.2} ms"),
        "1.2 times",
        whole / tenth <= 1.2,
    );
    table.row(
        "A stored capture, with its share of proofs and audit",
        format!("{each:.0} bytes"),
        "",
        "",
        true,
    );
    table.row(
        "The hub's memory for a phone that is listening",
        format!("{:.0} KB", large.memory_per_long_poll().await),
        "",
        "",
        true,
    );
}

pub async fn on_postgres(folder: &Path, table: &mut Table) {
    let cluster = Cluster::start(true);
    let start = async |name| {
        let mut hub = HubProcess::new(&folder.join(name), &Db::Sqlite, free_port());
        hub.arguments = vec!["--database-url".into(), cluster.create(name).await];
        hub.resume().await;
        hub
    };
    let hub = start("refreshing").await;
    let mut server = refresh::Server::hub(&hub, Some(cluster.pid)).await;
    server.round(20).await;
    table.row(
        "A refresh on PostgreSQL, in CPU of both",
        format!("{:.0} µs", server.round(80).await),
        "",
        "",
        true,
    );
    drop(hub);
    // The hub, the database and the phones all share this machine's cores.
    Deployment::new(start("storming").await, Some(cluster.pid), PHONES / 2)
        .await
        .report("PostgreSQL", table)
        .await;
}
