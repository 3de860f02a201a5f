//! Times Records with 2 million captures: pages, charts and exports, and what it costs a phone's upload. Each
//! request's own time goes to standard error.

mod year;

use std::path::Path;
use std::time::{Duration, Instant};

use fieldpass_protocol::time::{DAY, Timestamp};
use fieldpass_tests::browser::Browser;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::{get, text};
use fieldpass_tests::processes::{AgentCli, HubProcess};
use fieldpass_tests::{HEAD_NORTH, IT, OP1, Seeded};
use serde_json::{Value, json};

use crate::readings::reading;
use crate::table::{Table, median, quantile};
use crate::{company, lists, usage};

const BACKLOG: usize = 20_000;
const BACKLOG_ROUNDS: usize = 7;
const SYNCS_ALONE: usize = 100;

struct Bench<'a> {
    hub: HubProcess,
    db: Db,
    name: &'a str,
    folder: &'a Path,
    table: &'a mut Table,
}

#[expect(clippy::disallowed_methods, reason = "the hub under test runs on the real clock")]
fn days_ago(days: u32) -> Timestamp {
    Timestamp::from(std::time::SystemTime::now()) - DAY * days
}

pub async fn measure(folder: &Path, db: Db, name: &str, table: &mut Table) {
    let folder = &folder.join(format!("records-{name}"));
    let hub = HubProcess::start(&folder.join("hub"), &db).await;
    let mut bench = Bench { hub, db, name, folder, table };
    bench.index_a_year().await;
    bench.pages_and_charts().await;
    bench.exports().await;
    bench.backlog().await;
    bench.hub.stop().await;
}

impl Bench<'_> {
    async fn set_records(&self, rule: Value) {
        self.hub.set_app("field", json!({ "records": rule })).await.ok();
    }

    async fn until_indexed(&self) {
        let left = "SELECT CAST((SELECT value FROM counters WHERE name = 'captures field')
            - COALESCE((SELECT value FROM counters WHERE name = 'indexed field'), 0)
            + (SELECT COUNT(*) FROM record_blocks WHERE packed IS NULL AND block < (SELECT value / 2048 FROM counters WHERE name = 'indexed field')) AS TEXT)";
        while self.db.sql(&self.hub.data, left).await.unwrap() != ["0"] {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn index_a_year(&mut self) {
        self.set_records(Value::Null).await;
        year::fill(&self.hub, &self.db).await;
        let start = Instant::now();
        self.set_records(json!({})).await;
        self.until_indexed().await;
        let rate = year::CAPTURES as f64 / start.elapsed().as_secs_f64();
        self.table.row(
            &format!("Turning Records on for 2 million captures, on {}", self.name),
            format!("{rate:.0} a second"),
            "",
            "",
            true,
        );
        if self.db.url().is_some() {
            // As autovacuum would have by now.
            self.db.sql(&self.hub.data, "VACUUM ANALYZE").await.unwrap();
        }
    }

    /// The slowest and the median of these pages, for an Owner and for a Plant Head.
    async fn time_pages(&self, tab: &str, queries: &[String]) -> (f64, f64) {
        let mut times = Vec::new();
        for who in [IT, HEAD_NORTH] {
            let mut browser = Browser::default();
            browser.open_as(who, &self.hub.at("/console")).await;
            let cookies: Vec<String> =
                browser.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
            for query in queries {
                let url = self.hub.at(&format!("/console/{tab}?{query}"));
                let time = lists::median(|| get(&url).header("cookie", cookies.join("; "))).await;
                eprintln!("{time:6.1} ms  {}  {who}  {tab}?{query}", self.name);
                times.push(time);
            }
        }
        (times.iter().copied().fold(0.0, f64::max), median(&mut times))
    }

    async fn pages_and_charts(&mut self) {
        let operator = self.hub.user_id(&company::address(20)).await;
        let device =
            self.db.sql(&self.hub.data, &format!("SELECT {}", year::phone("20"))).await.unwrap().remove(0);
        let (day, first_day) =
            (format!("{:.10}", days_ago(200).to_string()), format!("{:.10}", days_ago(364).to_string()));
        let pages = format!(
            "app=field plant=north form=hazard form=hazard&plant=plant7 form=hazard&plant=north kind=hazard operator_id={operator} \
             operator_id={operator}&form=hazard device_id={device} device_id={device}&q=well from=yesterday&to=yesterday from={day}&to={day} \
             from={day}&to={day}&plant=north&q=pump7 q=seized q=well q=nothing q=tag+4260 q=oil&form=reading review=returned review=rivals \
             review=approved review=unreviewed history=true"
        );
        let charts = [
            "split=:none",
            "split=:plant",
            "split=asset",
            "split=asset&plant=north",
            &format!("split=asset&operator_id={operator}"),
        ];
        let charts = charts
            .iter()
            .map(|split| format!("answer=temperature_c&{split}"))
            .chain(["answer=asset&split=:plant".into()]);
        let charts: Vec<String> =
            charts.map(|query| format!("form=reading&from={first_day}&{query}")).collect();
        let (_, floor) = self.time_pages("notices", &[String::new()]).await;
        for (work, tab, queries) in [
            ("A filtered page of", "records", pages.split(' ').map(String::from).collect()),
            ("A year's chart of", "records/chart", charts),
        ] {
            let (slowest, usual) = self.time_pages(tab, &queries).await;
            self.table.row(
                &format!("{work} 2 million records, on {}", self.name),
                format!(
                    "{usual:.0} ms, {:.0}×; slowest of {}, {slowest:.0} ms, {:.0}×",
                    usual / floor,
                    2 * queries.len(),
                    slowest / floor
                ),
                &format!("an empty page, {floor:.1} ms"),
                "200 ms",
                slowest < 200.0,
            );
        }
    }

    /// The 99th percentile, in milliseconds, of syncs that each deliver one reading.
    async fn time_syncs(agent: &AgentCli, mut goes_on: impl FnMut(usize) -> bool) -> f64 {
        let mut times = Vec::new();
        while goes_on(times.len()) {
            agent.feed(&["capture", "reading"], "1").await.ok();
            let start = Instant::now();
            assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 1);
            times.push(start.elapsed());
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        quantile(&mut times, 0.99) / 1000.0
    }

    async fn exports(&mut self) {
        let agent = AgentCli::ready(&self.folder.join("phone"), &self.hub, OP1).await;
        let alone = Self::time_syncs(&agent, |done| done < SYNCS_ALONE).await;
        for format in ["csv", "xlsx"] {
            // So that the most memory so far is this export's.
            self.hub.stop().await;
            self.hub.resume().await;
            let token = text(&self.hub.sign_in("console", IT, None).await["access_token"]);
            let url =
                self.hub.at(&format!("/api/v1/admin/captures/export?format={format}&from={}", days_ago(183)));
            let download = tokio::spawn(async move {
                let start = Instant::now();
                let mut reply = get(url).bearer(&token).start().await.unwrap();
                assert!(
                    reply.headers()["fieldpass-records"].to_str().unwrap().parse::<usize>().unwrap()
                        >= 1_000_000
                );
                while reply.chunk().await.unwrap().is_some() {}
                start.elapsed().as_secs_f64()
            });
            let meanwhile = Self::time_syncs(&agent, |_| !download.is_finished()).await;
            let seconds = download.await.unwrap();
            let memory = usage::memory(self.hub.pid(), "VmHWM");
            let work = format!("A million records as {}, on {}", format.to_uppercase(), self.name);
            self.table.row(&work, format!("{memory:.0} MB, in {seconds:.0} s"), "", "100 MB", memory < 100.0);
            self.table.row(
                "A sync meanwhile, 99th percentile",
                format!("{meanwhile:.0} ms, {:.1}×", meanwhile / alone),
                &format!("with no export, {alone:.0} ms"),
                "50 ms more",
                meanwhile < alone + 50.0,
            );
        }
    }

    async fn backlog(&mut self) {
        let mut random = Seeded(3);
        let readings: String = (0..BACKLOG).map(|_| reading(&mut random) + "\n").collect();
        let mut times = [Vec::new(), Vec::new()];
        for round in 0..2 * BACKLOG_ROUNDS {
            self.set_records(json!({})).await;
            self.until_indexed().await;
            let is_on = round % 2;
            self.set_records(if is_on == 1 { json!({}) } else { Value::Null }).await;
            let agent = AgentCli::ready(&self.folder.join(format!("backlog-{round}")), &self.hub, OP1).await;
            agent.feed(&["capture", "reading", "--lines"], &readings).await.ok();
            let start = Instant::now();
            assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], BACKLOG);
            times[is_on].push(start.elapsed().as_secs_f64());
        }
        eprintln!("A backlog, in seconds, with Records off and on: {times:.2?}");
        let [off, on] = times.map(|mut times| median(&mut times));
        self.table.row(
            &format!("A backlog of 20,000 readings with Records on, on {}", self.name),
            format!("{on:.2} s, {:.2} of the speed", off / on),
            &format!("with Records off, {off:.2} s"),
            "at least 0.9",
            off / on >= 0.9,
        );
    }
}
