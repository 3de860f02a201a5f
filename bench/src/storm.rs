//! Shift change: every phone reconnects at once.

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

struct Field {
    hub: HubProcess,
    database: Option<u32>,
    phones: Vec<Phone>,
    random: Seeded,
    sent: usize,
}

impl Field {
    async fn new(mut hub: HubProcess, database: Option<u32>, phones: usize) -> Self {
        let phones = fleet::enrol(&hub, phones).await;
        // So that the peak of memory is the storm's, not the import's.
        hub.stop().await;
        hub.resume().await;
        Self { hub, database, phones, random: Seeded(4), sent: 0 }
    }

    /// Of the hub, and of the database.
    fn cpu(&self) -> [f64; 2] {
        [usage::cpu(self.hub.pid()), self.database.map_or(0.0, usage::cpu)]
    }

    /// The first `count` phones reconnect at random moments, whether or not the hub keeps up, and then go to the
    /// back. Returns how long each took from its moment, and the milliseconds of CPU for one.
    async fn storm(&mut self, count: usize, within: Duration) -> (Vec<Duration>, [f64; 2]) {
        let prepare = |phone: Phone| {
            let moment = within.mul_f64(self.random.below(1 << 30) as f64 / f64::from(1 << 30));
            (phone.prepare(CAPTURES, 0, &mut self.random), phone, moment)
        };
        let ready: Vec<_> = self.phones.drain(..count).map(prepare).collect();
        let (before, start) = (self.cpu(), Instant::now() + Duration::from_millis(200));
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
        (times, [0, 1].map(|which| (after[which] - before[which]) * 1e3 / count as f64))
    }

    /// Every phone reconnects, 64 at a time. Returns how many did in a second.
    async fn flat_out(&mut self) -> f64 {
        let uploads: Vec<_> =
            self.phones.iter().map(|phone| phone.prepare(CAPTURES, 0, &mut self.random)).collect();
        let (start, hub) = (Instant::now(), &self.hub.url);
        stream::iter(self.phones.iter_mut().zip(uploads))
            .for_each_concurrent(64, |(phone, upload)| phone.reconnect(hub, upload))
            .await;
        self.sent += self.phones.len() * CAPTURES;
        self.phones.len() as f64 / start.elapsed().as_secs_f64()
    }

    /// Kilobytes of the hub's memory for each phone that holds a request open, to hear of news at once.
    async fn listening(&mut self) -> f64 {
        const LISTENERS: usize = 2000;
        self.hub.stop().await;
        self.hub.resume().await;
        let (before, hub, pid) = (usage::memory(self.hub.pid(), "VmRSS"), &self.hub.url, self.hub.pid());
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

    async fn must_have_lost_nothing(&self) {
        let (mut ids, mut read, mut after) = (std::collections::HashSet::new(), 0, String::new());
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
            (read, after) = (read + items.len(), text(&page["next_cursor"]));
        }
    }

    async fn report(&mut self, on: &str, table: &mut Table) {
        let mut alone = Vec::new();
        for _ in 0..20 {
            alone.extend(self.storm(1, Duration::ZERO).await.0);
        }
        let (mut times, [hub, database]) = self.storm(self.phones.len(), WITHIN).await;
        let peak = usage::memory(self.hub.pid(), "VmHWM");
        self.must_have_lost_nothing().await;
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
            format!("{:.0} a second", self.flat_out().await),
            "",
            "",
            true,
        );
    }
}

pub async fn on_sqlite(folder: &Path, table: &mut Table) {
    let field = async |name, phones| {
        Field::new(HubProcess::start(&folder.join(name), &Db::Sqlite).await, None, phones).await
    };
    let mut large = field("storm", PHONES).await;
    let size = |field: &Field| field.hub.data.join("hub.db").metadata().unwrap().len() as f64;
    let before = size(&large);
    large.report("SQLite", table).await;
    let each = (size(&large) - before) / large.sent as f64;

    // Each hub ends up with 20,000 more captures, so the one has ten times the other's throughout.
    let mut small = field("tenth", PHONES / 10).await;
    small.flat_out().await;
    let (mut tenth, mut whole) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let ((_, [small, _]), (_, [large, _])) =
            (small.storm(PHONES / 30, WITHIN / 30).await, large.storm(PHONES / 30, WITHIN / 30).await);
        tenth.push(small);
        whole.push(large);
    }
    eprintln!("CPU for a reconnect, in ms: {whole:.2?}, and with a tenth {tenth:.2?}");
    let (tenth, whole) = (median(&mut tenth), median(&mut whole));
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
        format!("{:.0} KB", large.listening().await),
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
    Field::new(start("storming").await, Some(cluster.pid), PHONES / 2)
        .await
        .report("PostgreSQL", table)
        .await;
}
