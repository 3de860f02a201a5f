//! Times a revocation, from IT's request until a connected agent has erased its tokens.

use std::path::Path;
use std::time::{Duration, Instant};

use fieldpass_agent_core::{Event, State};
use fieldpass_tests::OP1;
use fieldpass_tests::client::Site;
use fieldpass_tests::processes::AgentCli;

use crate::table::{Table, quantile};

const PHONES: usize = 30;

pub async fn measure(hub: &Site, folder: &Path, table: &mut Table) {
    let mut heard = Vec::new();
    let mut answered = Vec::new();
    for phone in 0..PHONES {
        let agent =
            crate::capture::open(&AgentCli::ready(&folder.join(format!("phone-{phone}")), hub, OP1).await);
        let device = agent.status().unwrap().device_id.unwrap();
        let mut events = agent.events();
        hub.device(device).await;
        let watching = tokio::spawn(async move { agent.watch().await });
        while !matches!(events.recv().await, Ok(Event::Synced(_))) {}
        tokio::time::sleep(Duration::from_millis(50)).await;

        let start = Instant::now();
        let revoke = async {
            hub.revoke(device).await;
            start.elapsed()
        };
        let hear = async {
            while !matches!(events.recv().await, Ok(Event::State(State::Revoked))) {}
            start.elapsed()
        };
        let (call, news) = tokio::join!(revoke, hear);
        answered.push(call);
        heard.push(news);
        assert!(watching.await.unwrap().unwrap().wiped);
    }
    let [median, slowest] = [0.5, 1.0].map(|share| quantile(&mut heard, share) / 1000.0);
    let beside = format!("the revoke call itself, {:.1} ms", quantile(&mut answered, 0.5) / 1000.0);
    table.row(
        "A connected agent learns of its revocation",
        format!("{median:.1} ms; slowest of {PHONES}, {slowest:.1} ms"),
        &beside,
        "1 s",
        slowest < 1000.0,
    );
}
