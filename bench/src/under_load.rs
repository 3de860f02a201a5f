//! Times revocations while the hub does its heaviest work, or has a fault.

use std::cell::Cell;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use fieldpass_agent_core::{Agent, Event, State};
use fieldpass_tests::database::Db;
use fieldpass_tests::database_link::DatabaseLink;
use fieldpass_tests::http::{call, post, text};
use fieldpass_tests::processes::{AgentCli, HubProcess, free_port};
use fieldpass_tests::small_disk::SmallDisk;
use fieldpass_tests::{IT, OP1, OP2};
use futures_util::future::join_all;
use reqwest::Method;
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::company::address;
use crate::table::Table;

const CHART_PEOPLE: usize = 150_000;
const CHART_POSITIONS: usize = 15_000;
const IMPORT_ROWS: usize = 25_000;
/// Long enough for a request that has been sent to be waiting.
const SETTLE: Duration = Duration::from_millis(200);
const SECOND: Duration = Duration::from_secs(1);

/// A hub, and what is needed to revoke phones on it again and again.
struct Trial<'a> {
    hub: &'a HubProcess,
    folder: &'a Path,
    token: String,
    bystander: Agent,
    phones: Cell<usize>,
    /// How long a revocation takes on an idle hub.
    idle: Duration,
    label: &'a str,
}

impl<'a> Trial<'a> {
    async fn new(hub: &'a HubProcess, folder: &'a Path, label: &'a str) -> Self {
        let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
        let bystander = crate::capture::open(&AgentCli::ready(&folder.join("bystander"), hub, OP2).await);
        let mut trial =
            Self { hub, folder, token, bystander, phones: Cell::new(0), idle: Duration::ZERO, label };
        let mut times = Vec::new();
        for _ in 0..5 {
            times.push(trial.revoke(hub, async {}).await);
        }
        times.sort();
        trial.idle = times[2];
        trial
    }

    /// Revokes a new phone at `node`, once it and its app are waiting and `fault` has been set up. Returns how long
    /// it took until IT had its answer, and both had heard.
    async fn revoke(&self, node: &HubProcess, fault: impl Future<Output = ()>) -> Duration {
        let folder = self.folder.join(format!("phone-{}", self.phones.replace(self.phones.get() + 1)));
        let agent = crate::capture::open(&AgentCli::ready(&folder, self.hub, OP1).await);
        let device = agent.status().unwrap().device_id.unwrap();
        let mut events = agent.events();
        let watching = tokio::spawn(async move { agent.watch().await });
        while !matches!(events.recv().await, Ok(Event::Synced(_))) {}
        let cursor = text(&self.hub.revocations("field", "limit=1000").await.ok()["next_cursor"]);

        let revoke = async {
            sleep(SETTLE).await;
            fault.await;
            let start = Instant::now();
            let revoke = post(node.at(&format!("/api/v1/admin/devices/{device}/revoke"))).bearer(&self.token);
            revoke.json(&json!({ "reason": "lost" })).send().await.ok();
            start
        };
        let app_hears = async {
            let news = self.hub.revocations("field", &format!("wait=50&after={cursor}")).await.ok();
            assert_eq!(news["items"][0]["kind"], "ended");
        };
        let phone_hears = async { while !matches!(events.recv().await, Ok(Event::State(State::Revoked))) {} };
        let (start, (), ()) = tokio::join!(revoke, app_hears, phone_hears);
        watching.abort();
        start.elapsed()
    }

    /// Revokes one phone after another for as long as `load` runs. Between them, someone else syncs and signs in.
    async fn during(&self, what: &str, load: impl Future<Output = ()>, table: &mut Table) {
        let began = Instant::now();
        let load_took = Cell::new(None);
        let load = async {
            load.await;
            load_took.set(Some(began.elapsed()));
        };
        let revocations = async {
            let mut slowest = self.revoke(self.hub, async {}).await;
            while load_took.get().is_none() {
                slowest = slowest.max(self.revoke(self.hub, async {}).await);
            }
            slowest
        };
        let others = async {
            let mut slowest = Duration::ZERO;
            while load_took.get().is_none() {
                let start = Instant::now();
                self.bystander.capture("reading", b"1", &[]).unwrap();
                self.bystander.sync().await.unwrap();
                self.hub.sign_in("portal", OP2, None).await;
                slowest = slowest.max(start.elapsed());
                sleep(SETTLE).await;
            }
            slowest
        };
        let ((), slowest, others) = tokio::join!(load, revocations, others);
        self.report(what, slowest, SECOND, table);
        let work = format!("The slowest sync and sign-in meanwhile, on {}", self.label);
        let beside = format!("the load took {:.1} s", load_took.get().unwrap().as_secs_f64());
        table.row(&work, format!("{} ms", others.as_millis()), &beside, "", true);
    }

    fn report(&self, what: &str, took: Duration, bound: Duration, table: &mut Table) {
        table.row(
            &format!("The slowest revocation on {}, while {what}", self.label),
            format!("{} ms", took.as_millis()),
            &format!(
                "{:.0} times an idle hub's {} ms",
                took.div_duration_f64(self.idle),
                self.idle.as_millis()
            ),
            &format!("{} s", bound.as_secs()),
            took < bound,
        );
    }

    async fn send(&self, path: &str, body: String) -> Value {
        post(self.hub.at(&format!("/api/v1/admin{path}"))).bearer(&self.token).body(body).send().await.ok()
    }
}

/// Everyone is `shift` positions further along, so that two charts have nobody in the same place.
fn chart(people: usize, shift: usize) -> String {
    let position = |number: usize| json!({ "id": format!("p{number}"), "parent": number.checked_sub(1).map(|n| format!("p{}", n / 20)) });
    let person = |number: usize| json!({ "email": address(number), "position": format!("p{}", (number + shift) % CHART_POSITIONS) });
    json!({ "positions": (0..CHART_POSITIONS).map(position).collect::<Value>(), "people": (0..people).map(person).collect::<Value>() })
        .to_string()
}

fn import_file(prefix: &str, app: &str) -> String {
    let rows = (0..IMPORT_ROWS).map(|number| format!("{prefix}{number}@example.com,{app},member\n"));
    format!("email,app,role\n{}", rows.collect::<String>())
}

async fn heavy_work(trial: &Trial<'_>, table: &mut Table) {
    let hub = trial.hub;
    // They are for another plant, so that the phones have none to pull.
    let document =
        |number| json!({ "key": format!("k{number}"), "plant": "south", "body": "x".repeat(3000) });
    let documents = json!({ "items": (0..5000).map(document).collect::<Value>() }).to_string();
    // Several rounds, so that revocations meet them.
    let publishes = async {
        for round in 0..4 {
            let publish = |number| {
                hub.backend(Method::POST, &format!("/collections/c{round}{number}"))
                    .body(documents.clone())
                    .send()
            };
            join_all((0..5).map(publish)).await.iter().for_each(|reply| drop(reply.ok()));
        }
    };
    trial.during("five publishes of 5,000 documents run", publishes, table).await;

    let file = import_file("imported", "portal");
    trial
        .during("25,000 rows are imported", async { drop(trial.send("/imports/users", file).await) }, table)
        .await;
    let file = import_file("approved", "vault");
    let approve = async {
        let request = json!({ "id": trial.send("/imports/users", file).await["requests"][0] });
        let token = text(&hub.sign_in("console", fieldpass_tests::ICT, None).await["access_token"]);
        let path = format!("/api/v1/admin/requests/{}/approve", text(&request["id"]));
        post(hub.at(&path)).bearer(&token).json(&json!({})).send().await.ok();
    };
    trial.during("25,000 roles are asked for and approved", approve, table).await;

    trial.send("/chart", chart(0, 0)).await;
    let template =
        json!({ "holder": "position", "holder_id": "p0", "app": "portal", "roles": [{ "role": "member" }] });
    hub.put(IT, "/templates", template).await.ok();
    for (what, shift) in [("a chart adds 150,000 people", 0), ("a chart moves 150,000 people", 1)] {
        let chart = chart(CHART_PEOPLE, shift);
        trial.during(what, async { drop(trial.send("/chart", chart).await) }, table).await;
    }
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let template =
        json!({ "holder": "position", "holder_id": "p0", "app": "portal", "roles": [{ "role": "admin" }] });
    let set = call(Method::PUT, hub.at("/api/v1/admin/templates")).bearer(&token).json(&template);
    trial.during("a template changes for 150,000 people", async { drop(set.send().await.ok()) }, table).await;
    let review = post(hub.at("/api/v1/admin/reviews")).bearer(&token).json(&json!({ "app": "portal" }));
    trial
        .during("a review of 175,000 roles is opened", async { drop(review.send().await.ok()) }, table)
        .await;
}

pub async fn measure(folder: &Path, db: Db, label: &str, table: &mut Table) {
    let folder = &folder.join(format!("under-load-{label}"));
    let mut hub = HubProcess::start(&folder.join("hub"), &db).await;
    heavy_work(&Trial::new(&hub, &folder.join("heavy"), label).await, table).await;
    hub.stop().await;
    with_few_descriptors(folder, &db.fresh().await, label, table).await;
    with_a_full_disk(folder, &db.fresh().await, label, table).await;
    if db.url().is_some() {
        with_dead_links(folder, &db.fresh().await, label, table).await;
    }
}

async fn with_few_descriptors(folder: &Path, db: &Db, label: &str, table: &mut Table) {
    let folder = &folder.join("descriptors");
    let mut hub = HubProcess::new(&folder.join("hub"), db, free_port());
    hub.launcher = ["sh", "-c", "ulimit -n 1024 && exec \"$@\"", "sh"].map(Into::into).into();
    hub.resume().await;
    let trial = Trial::new(&hub, folder, label).await;
    let request = format!(
        "GET /api/v1/apps/portal/captures?wait=60 HTTP/1.1\r\nhost: {}\r\nauthorization: Bearer {}\r\n\r\n",
        hub.listen,
        hub.service_token("portal")
    );
    let mut clients = Vec::new();
    let crowd = async {
        for _ in 0..2000 {
            let mut client = TcpStream::connect(&hub.listen).await.unwrap();
            client.write_all(request.as_bytes()).await.unwrap();
            clients.push(client);
        }
        sleep(3 * SECOND).await;
    };
    let took = trial.revoke(&hub, crowd).await;
    trial.report("2,000 clients wait, with 1,024 descriptors", took, SECOND, table);
}

async fn with_a_full_disk(folder: &Path, db: &Db, label: &str, table: &mut Table) {
    let Some(disk) = SmallDisk::mount(64).await else { return };
    let mut hub = HubProcess::new(&disk.outside.join("hub"), db, free_port());
    hub.launcher = disk.launcher();
    hub.data_as_launched = Some(disk.inside().join("hub"));
    hub.resume().await;
    let folder = &folder.join("disk");
    let trial = Trial::new(&hub, folder, label).await;
    let uploader = AgentCli::ready(&folder.join("uploader"), &hub, OP1).await;
    let photo = folder.join("photo");
    for number in 0_u8.. {
        std::fs::write(&photo, vec![number; 2 << 20]).unwrap();
        uploader.feed(&["capture", "hazard", "--attach", photo.to_str().unwrap()], "1").await.ok();
        if uploader.run(&["sync"]).await.code != 0 {
            break;
        }
    }
    trial.report("uploads have filled the disk", trial.revoke(&hub, async {}).await, SECOND, table);
}

/// Two nodes. One has a link that dies, and IT uses the other.
async fn with_dead_links(folder: &Path, db: &Db, label: &str, table: &mut Table) {
    let folder = &folder.join("links");
    let data = folder.join("hub");
    let link = DatabaseLink::to(&db.url().unwrap()).await;
    let mut linked = HubProcess::new(&data, &Db::Sqlite, free_port());
    linked.arguments = vec!["--database-url".into(), link.url.clone()];
    linked.resume().await;
    let mut healthy = HubProcess::node(&data, &db.url().unwrap(), &linked.url);
    healthy.resume().await;
    let trial = Trial::new(&linked, folder, label).await;
    let kill_listener = async { link.state.dead_listeners.store(link.state.listeners.load(SeqCst), SeqCst) };
    let took = trial.revoke(&healthy, kill_listener).await;
    trial.report("the waiters' node has lost its LISTEN connection", took, SECOND, table);

    let device = trial.bystander.status().unwrap().device_id.unwrap();
    let stall = db.stall(&data).await;
    let new_link = json!({ "app": "field", "plant": "north", "label": "spare" });
    let open_transaction =
        |_| post(linked.at("/api/v1/admin/enrollments")).bearer(&trial.token).json(&new_link).try_send();
    tokio::spawn(join_all((0..8).map(open_transaction)));
    sleep(SECOND).await;
    link.state.is_dead.store(true, SeqCst);
    drop(stall);
    let start = Instant::now();
    let revoke = post(healthy.at(&format!("/api/v1/admin/devices/{device}/revoke"))).bearer(&trial.token);
    revoke.json(&json!({ "reason": "lost" })).send().await.ok();
    trial.report("another node's link has died in mid-transaction", start.elapsed(), 5 * SECOND, table);
}
