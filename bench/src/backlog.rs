//! Times the real agent sending a backlog to the hub, beside PouchDB replicating the same readings.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Instant;

use fieldpass_tests::client::Site;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::text;
use fieldpass_tests::processes::{AgentCli, HubProcess, free_port};
use fieldpass_tests::proxy::Proxy;
use fieldpass_tests::{OP1, Seeded};

use crate::peers::Peer;
use crate::readings::reading;
use crate::table::{Table, median};

const READINGS: usize = 20_000;
const ROUNDS: usize = 3;

pub async fn measure(folder: &Path, table: &mut Table) {
    let mut proxy = Proxy::bind().await;
    let mut hub = HubProcess::new(&folder.join("backlog"), &Db::Sqlite, free_port());
    hub.arguments = vec!["--public-url".into(), proxy.url.clone()];
    hub.resume().await;
    proxy.relay_to(hub.listen.parse().unwrap());
    let site = Site::new(proxy.url.clone(), &hub.data);
    let wire = || proxy.wire.up.load(Ordering::SeqCst) + proxy.wire.down.load(Ordering::SeqCst);

    let mut random = Seeded(3);
    let file = folder.join("readings.jsonl");
    let readings: String = (0..READINGS).map(|_| reading(&mut random) + "\n").collect();
    std::fs::write(&file, &readings).unwrap();

    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    let mut bytes = 0;
    let mut last_agent = None;
    let mut peer_output = serde_json::Value::Null;
    for round in 0..ROUNDS {
        let peer = Peer::start("pouchdb", &[&file, &folder.join(format!("pouchdb-{round}"))]).await.unwrap();
        peer_output = peer.output.clone();
        theirs.push(peer_output["seconds"].as_f64().unwrap());
        peer.stop().await;

        let agent = AgentCli::ready(&folder.join(format!("backlog-{round}")), &site, OP1).await;
        agent.feed(&["capture", "reading", "--lines"], &readings).await.ok();
        let before = wire();
        let start = Instant::now();
        assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], READINGS);
        ours.push(start.elapsed().as_secs_f64());
        bytes = bytes.max(wire() - before);
        last_agent = Some(agent);
    }
    eprintln!("A backlog, in seconds: {ours:.2?}, and PouchDB {theirs:.2?}");
    let ours = median(&mut ours);
    let theirs = median(&mut theirs);
    let name = text(&peer_output["name"]);
    let each = |bytes: f64| bytes / READINGS as f64;
    table.row(
        &format!("A backlog of 20,000 readings of {:.0} bytes", each(readings.len() as f64) - 1.0),
        format!("{ours:.2} s, {:.1} times as fast", theirs / ours),
        &format!("{name}, {theirs:.2} s"),
        "at least 10 times",
        theirs / ours >= 10.0,
    );
    let ours = each(bytes as f64);
    let theirs = each(peer_output["up"].as_f64().unwrap() + peer_output["down"].as_f64().unwrap());
    table.row(
        "A reading of it, on the wire",
        format!("{ours:.1} bytes"),
        &format!("{name}, {theirs:.0} bytes"),
        "80 bytes",
        ours <= 80.0,
    );

    let agent = last_agent.unwrap();
    agent.feed(&["capture", "reading", "--lines"], "1\n2\n3\n").await.ok();
    let requests = async || {
        hub.metric("fieldpass_http_requests_total{route=\"/api/").await
            + hub.metric("fieldpass_http_requests_total{route=\"/oauth/").await
    };
    let before = requests().await;
    assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], 3);
    let trips = requests().await - before;
    table.row(
        "A reconnect with a live token and three captures",
        format!("{trips} round trips"),
        "",
        "2",
        trips <= 2.0,
    );
}
