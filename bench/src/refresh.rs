//! Measures the server's processor time for a rotating DPoP refresh, beside two peers and the cost of its
//! signatures.

use std::path::Path;
use std::time::Instant;

use fieldpass_protocol::address;
use fieldpass_tests::client::{Key, with};
use fieldpass_tests::database::Db;
use fieldpass_tests::http::text;
use fieldpass_tests::processes::HubProcess;
use futures_util::future::join_all;
use serde_json::json;

use crate::fleet::{self, Phone, TokenHolder};
use crate::peers::Peer;
use crate::table::{Table, median};
use crate::{chart, usage};

const SIGN_INS: usize = 64;
const ROUNDS: usize = 5;

pub struct Server {
    name: String,
    /// Whose processor time counts.
    pids: Vec<u32>,
    endpoint: String,
    app: String,
    holders: Vec<TokenHolder>,
    client: reqwest::Client,
}

impl Server {
    pub async fn hub(hub: &HubProcess, database: Option<u32>) -> Self {
        Self::with_phones(hub, database, fleet::enrol(hub, SIGN_INS).await)
    }

    fn with_phones(hub: &HubProcess, database: Option<u32>, phones: Vec<Phone>) -> Self {
        Self {
            name: "Fieldpass".into(),
            pids: database.into_iter().chain([hub.pid()]).collect(),
            endpoint: hub.at(address::TOKEN),
            app: "field".into(),
            holders: phones.into_iter().map(|phone| phone.holder).collect(),
            client: fleet::client(),
        }
    }

    async fn peer(Peer { output, .. }: &Peer) -> Self {
        let client = fleet::client();
        let endpoint = text(&output["token_endpoint"]);
        let app = text(&output["client_id"]);
        let mut holders: Vec<TokenHolder> = (0..SIGN_INS).map(|_| TokenHolder::default()).collect();
        for holder in &mut holders {
            holder
                .request_tokens(
                    &client,
                    &endpoint,
                    &with(output["sign_in"].clone(), json!({ "client_id": app })),
                )
                .await;
        }
        Self {
            name: text(&output["name"]),
            pids: vec![output["pid"].as_u64().unwrap() as u32],
            endpoint,
            app,
            holders,
            client,
        }
    }

    /// Refreshes every sign-in `each` times, all sign-ins at once. Returns the server's microseconds for one
    /// refresh.
    pub async fn round(&mut self, each: usize) -> f64 {
        let cpu = || self.pids.iter().copied().map(usage::cpu).sum::<f64>();
        let before = cpu();
        let start = Instant::now();
        join_all(self.holders.iter_mut().map(async |holder| {
            for _ in 0..each {
                holder.refresh(&self.client, &self.endpoint, &self.app).await;
            }
        }))
        .await;
        let count = (each * SIGN_INS) as f64;
        let seconds = start.elapsed().as_secs_f64();
        // The hub seals its audit log a second later, and that is part of the cost.
        tokio::time::sleep(std::time::Duration::from_millis(1200)).await;
        let cost = (cpu() - before) * 1e6 / count;
        eprintln!("{}: {cost:.0} µs a refresh, {:.0} a second", self.name, count / seconds);
        cost
    }
}

/// Microseconds to check one proof and to sign two tokens.
fn floor() -> f64 {
    let Key(key) = Key::default();
    let message = [7; 600];
    let start = Instant::now();
    for _ in 0..2000 {
        let [signature, ..] = [(); 2].map(|()| key.sign(&message));
        assert!(key.public().verifies(&message, &signature));
    }
    start.elapsed().as_secs_f64() * 1e6 / 2000.0
}

pub async fn measure(folder: &Path, table: &mut Table) {
    let hub = HubProcess::start(&folder.join("refresh"), &Db::Sqlite).await;
    let mut own = Server::hub(&hub, None).await;
    own.round(50).await;
    let large = HubProcess::start(&folder.join("chart"), &Db::Sqlite).await;
    chart::fill(&large, table).await;
    let mut charted = Server {
        name: "With the chart".into(),
        ..Server::with_phones(&large, None, fleet::enrol_existing(&large, SIGN_INS).await)
    };
    charted.round(50).await;
    let mut costs = Vec::new();
    let mut floors = Vec::new();

    let work = "A refresh, in server CPU";
    let database = folder.join("keycloak");
    for (launcher, arguments, warm_up, times) in
        [("oidc-provider", &[][..], 2, 5.0), ("keycloak", &[&*database], 8, 20.0)]
    {
        let Some(peer) = Peer::start(launcher, arguments).await else {
            table.row(work, "not compared".into(), &format!("{launcher} could not be had"), "", true);
            continue;
        };
        let mut other = Server::peer(&peer).await;
        for _ in 0..warm_up {
            other.round(60).await;
        }
        let mut ours = Vec::new();
        let mut inheriting = Vec::new();
        let mut theirs = Vec::new();
        for _ in 0..ROUNDS {
            theirs.push(other.round(30).await);
            ours.push(own.round(150).await);
            inheriting.push(charted.round(150).await);
            floors.push(floor());
        }
        peer.stop().await;
        let theirs = median(&mut theirs);
        for (work, cost) in [
            (work, median(&mut ours)),
            ("The same, with a six-level chart and 100,000 people", median(&mut inheriting)),
        ] {
            let measured = format!("{cost:.0} µs, {:.1} times as many a second", theirs / cost);
            table.row(
                work,
                measured,
                &format!("{}, {theirs:.0} µs", other.name),
                &format!("at least {times} times"),
                theirs / cost >= times,
            );
        }
        costs.extend(ours);
    }
    let cost = median(&mut costs);
    let floor = median(&mut floors);
    table.row(
        "The share of that which is ES256",
        format!("{:.0}%", 100.0 * floor / cost),
        &format!("one check and two signatures, {floor:.0} µs"),
        "",
        true,
    );
}
