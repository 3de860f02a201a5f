//! The real agent hands a backlog to the hub, beside PouchDB replicating the same readings.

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

    let (mut random, file) = (Seeded(3), folder.join("readings.jsonl"));
    let readings: String = (0..READINGS).map(|_| reading(&mut random) + "\n").collect();
    std::fs::write(&file, &readings).unwrap();

    let (mut ours, mut theirs, mut bytes, mut last) = (Vec::new(), Vec::new(), 0, None);
    for round in 0..ROUNDS {
        let peer = Peer::start("pouchdb", &[&file, &folder.join(format!("pouchdb-{round}"))]).await.unwrap();
        let said = peer.said.clone();
        theirs.push(said["seconds"].as_f64().unwrap());
        peer.stop().await;

        let agent = AgentCli::ready(&folder.join(format!("backlog-{round}")), &site, OP1).await;
        agent.feed(&["capture", "reading", "--lines"], &readings).await.ok();
        let (before, start) = (wire(), Instant::now());
        assert_eq!(agent.run(&["sync"]).await.ok()["delivered"], READINGS);
        ours.push(start.elapsed().as_secs_f64());
        bytes = bytes.max(wire() - before);
        last = Some((agent, said));
    }
    eprintln!("A backlog, in seconds: {ours:.2?}, and PouchDB {theirs:.2?}");
    let ((agent, said), ours, theirs) = (last.unwrap(), median(&mut ours), median(&mut theirs));
    let (name, each) = (text(&said["name"]), |bytes: f64| bytes / READINGS as f64);
    table.row(
        &format!("A backlog of 20,000 readings of {:.0} bytes", each(readings.len() as f64) - 1.0),
        format!("{ours:.2} s, {:.1} times as fast", theirs / ours),
        &format!("{name}, {theirs:.2} s"),
        "at least 10 times",
        theirs / ours >= 10.0,
    );
    let (ours, theirs) =
        (each(bytes as f64), each(said["up"].as_f64().unwrap() + said["down"].as_f64().unwrap()));
    table.row(
        "A reading of it, on the wire",
        format!("{ours:.1} bytes"),
        &format!("{name}, {theirs:.0} bytes"),
        "80 bytes",
        ours <= 80.0,
    );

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
