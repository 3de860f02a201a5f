//! Several hubs on one PostgreSQL.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use fieldpass_tests::balancer::Balancer;
use fieldpass_tests::database::has_postgres;
use fieldpass_tests::postgres::Cluster;
use fieldpass_tests::processes::{AgentCli, HubProcess, fieldpass};
use futures_util::future::join_all;

use super::path;
use crate::prelude::*;

const PHONES: usize = 4;
const PAUSE: Duration = Duration::from_millis(40);

/// Phones, signed-in apps and a feed's reader keep at it until they are told to stop.
#[derive(Default)]
struct Load {
    is_over: Cell<bool>,
    captured: RefCell<Vec<String>>,
    read: RefCell<Vec<String>>,
    refreshes: Cell<usize>,
}

impl Load {
    async fn phone(&self, agent: &AgentCli) {
        while !self.is_over.get() {
            let taken = agent.feed(&["capture", "reading", "--lines"], "1\n2\n3\n").await;
            assert_eq!(taken.code, 0, "{taken:?}");
            self.captured.borrow_mut().extend(column(&taken.lines(), "/id"));
            let synced = agent.run(&["sync"]).await;
            assert!([0, 3].contains(&synced.code), "{synced:?}");
        }
    }

    /// Whatever fails, it tries again with the token that it has, and must never be refused.
    async fn app(&self, site: &Site, key: &Key, mut tokens: Value) {
        let mut nonce = String::new();
        while !self.is_over.get() {
            let jti = fieldpass_protocol::random::text::<12>();
            let proof = key.proof(&json!({ "jti": jti, "htm": "POST", "htu": site.at("/oauth/token"), "iat": 1, "nonce": nonce }));
            let call = site.token_call(
                "console",
                json!({ "grant_type": "refresh_token", "refresh_token": tokens["refresh_token"] }),
            );
            if let Ok(reply) = call.header("dpop", proof).try_send().await {
                nonce = reply.header("dpop-nonce").into();
                if reply.status != 503 && reply.json()["error"] != "use_dpop_nonce" {
                    tokens = reply.ok();
                    self.refreshes.set(self.refreshes.get() + 1);
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn reader(&self, site: &Site) {
        let mut after = String::new();
        while !self.is_over.get() {
            let reply =
                site.backend(Method::GET, &format!("/captures?wait=1&after={after}")).try_send().await;
            if let Some(page) = reply.ok().filter(|reply| reply.status != 503).map(|reply| reply.ok()) {
                self.read.borrow_mut().extend(column(page["items"].as_array().unwrap(), "/id"));
                after = text(&page["next_cursor"]);
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn gets_further(&self) {
        let (read, refreshes) = (self.read.borrow().len() + 6 * PHONES, self.refreshes.get() + 10);
        eventually("the work to go on", async || {
            (self.read.borrow().len() >= read && self.refreshes.get() >= refreshes).then_some(())
        })
        .await;
    }
}

#[tokio::test]
async fn nothing_is_lost_and_nobody_is_signed_out_as_nodes_die_and_postgresql_restarts() {
    if !has_postgres() {
        return;
    }
    let (folder, mut cluster, balancer) = (scratch(), Cluster::start(false), Balancer::bind().await);
    let (data, database) = (folder.path().join("hub"), cluster.create("hub").await);
    let mut nodes = [(); 2].map(|()| HubProcess::node(&data, &database, &balancer.url));
    for node in &mut nodes {
        node.resume().await;
    }
    let site = Site::new(balancer.url.clone(), &data);
    balancer.spread_over(nodes.iter().map(|node| node.listen.clone()).collect());
    let (mut agents, mut apps) = (Vec::new(), Vec::new());
    for number in 0..PHONES {
        agents.push(AgentCli::ready(&folder.path().join(number.to_string()), &site, OP1).await);
        let key = Key::default();
        apps.push((site.sign_in("console", IT, Some(&key)).await, key));
    }
    let command = async |words: &[&str]| {
        fieldpass(&[words, &["--database-url", &database]].concat(), &data, &Db::Sqlite).await
    };

    let load = Load::default();
    let trouble = async {
        load.gets_further().await;
        for (victim, signal) in [(0, "INT"), (1, "QUIT")] {
            nodes[victim].kill().await;
            load.gets_further().await;
            nodes[victim].resume().await;
            load.gets_further().await;

            cluster.stop(signal).await;
            for node in &nodes {
                assert_eq!(
                    [
                        get(node.at("/healthz")).send().await.status,
                        get(node.at("/readyz")).send().await.status
                    ],
                    [200, 503]
                );
            }
            cluster.resume().await;
            load.gets_further().await;
        }
        command(&["keys", "rotate"]).await.says("Withdrew");
        assert_eq!(nodes[0].key_set().await, nodes[1].key_set().await);
        load.gets_further().await;
        load.is_over.set(true);
    };
    let refreshing = apps.iter().map(|(tokens, key)| load.app(&site, key, tokens.clone()));
    tokio::join!(
        trouble,
        join_all(agents.iter().map(|agent| load.phone(agent))),
        join_all(refreshing),
        load.reader(&site)
    );

    for agent in &agents {
        let last = agent.run(&["sync"]).await.ok();
        assert_eq!([&last["state"], &last["pending"]], [&json!("active"), &json!(0)]);
    }
    let (feed, captured, read) = (column(&site.feed().await, "/id"), load.captured.take(), load.read.take());
    assert_eq!((feed.len(), BTreeSet::from_iter(&feed)), (captured.len(), BTreeSet::from_iter(&captured)));
    assert_eq!(read, feed[..read.len()], "the reader saw each capture once, in order");
    assert_eq!([site.quarantine().await.len(), site.audit("token.reused").await.len()], [0, 0]);
    for node in &mut nodes {
        node.stop().await;
    }
    command(&["audit", "verify"]).await.says("is whole");
}

#[tokio::test]
async fn on_postgresql_any_nodes_journal_has_every_nodes_revocations() {
    if !has_postgres() {
        return;
    }
    let (folder, db) = (scratch(), Db::postgres().await);
    let [first, second, file] = ["first", "second", "night.backup"].map(|name| folder.path().join(name));
    let mut one = HubProcess::start(&first, &db).await;
    copy_folder(&first, &second);
    let mut other = HubProcess::start(&second, &db).await;
    fieldpass(&["backup", path(&file)], &first, &db).await.says("Backed up");

    let leaver = one.user_id(OP2).await;
    one.disable(OP2).await;
    eventually("the other's copy", async || {
        folder_holds(&second.join("revocations.journal"), &leaver).then_some(())
    })
    .await;
    one.stop().await;
    fieldpass(&["restore", path(&file)], &first, &db).await.fails(1, "stop every node");
    other.stop().await;

    let new = db.fresh().await;
    fieldpass(&["restore", path(&file)], &second, &new).await.says("Replayed 1 later revocation.");
    // The first node's mark is of a log that went further, and is excused by the restore.
    HubProcess::start(&first, &new).await.stop().await;
    fieldpass(&["audit", "verify"], &first, &new).await.says("is whole");
}

/// As after a failover to a standby that was behind.
async fn a_revocation_that_the_database_loses_under_a_running_hub_is_made_again(db: Db) {
    let (hub, phone) = field(db).await;
    hub.revoke(phone.id()).await;
    hub.sql(
        "UPDATE devices SET status = 'active', revoked_at = NULL; DELETE FROM journal WHERE position > 1",
    )
    .await
    .unwrap();
    eventually("the replay", async || (hub.device(phone.id()).await["status"] == "revoked").then_some(()))
        .await;
}

async fn nodes_agree_on_their_keys_after_the_database_loses_a_rotation(db: Db) {
    let hub = TestHub::start(db).await;
    hub.sql("CREATE TABLE old_keys AS SELECT * FROM signing_keys; CREATE TABLE old_counters AS SELECT * FROM counters").await.unwrap();
    let leaked = hub.key_set().await;
    super::on(&hub, &["keys", "rotate"]).await.says("Withdrew");
    let lost = hub.key_set().await;
    let go_back = "BEGIN; DELETE FROM signing_keys; INSERT INTO signing_keys SELECT * FROM old_keys; DELETE FROM counters;
                   INSERT INTO counters SELECT * FROM old_counters; DELETE FROM journal WHERE position > 1; COMMIT";
    hub.sql(go_back).await.unwrap();
    let new = async || Some(hub.key_set().await).filter(|keys| ![&leaked, &lost].contains(&keys));
    assert_eq!(eventually("a new key", new).await, hub.another_node().await.key_set().await);
}

on_both!(
    nodes_agree_on_their_keys_after_the_database_loses_a_rotation,
    a_revocation_that_the_database_loses_under_a_running_hub_is_made_again
);
