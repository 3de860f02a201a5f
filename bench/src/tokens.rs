//! Measures the hub's processor time for checking an API token, and for refusing a guess.

use std::path::Path;
use std::time::{Duration, SystemTime};

use fieldpass_protocol::random;
use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::IT;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::text;
use fieldpass_tests::processes::HubProcess;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use crate::table::Table;
use crate::{fleet, usage};

/// The number of checks of each kind. Together they are a minute's limit for one service token.
const CHECKS: usize = 5000;

/// In microseconds.
async fn cost(hub: &HubProcess, token: impl Fn() -> String, is_good: bool) -> f64 {
    let client = fleet::client();
    let before = usage::cpu(hub.pid());
    let check = async |_| {
        let request = client.post(hub.at("/api/v1/tokens/validate")).bearer_auth(hub.service_token("portal"));
        let reply = request
            .header("content-type", "application/json")
            .body(json!({ "token": token() }).to_string())
            .send()
            .await
            .unwrap();
        assert_eq!(
            serde_json::from_slice::<Value>(&reply.bytes().await.unwrap()).unwrap()["active"],
            is_good
        );
    };
    stream::iter(0..CHECKS).for_each_concurrent(8, check).await;
    (usage::cpu(hub.pid()) - before) * 1e6 / CHECKS as f64
}

pub async fn measure(folder: &Path, table: &mut Table) {
    let hub = HubProcess::start(&folder.join("tokens"), &Db::Sqlite).await;
    #[expect(clippy::disallowed_methods, reason = "this hub keeps the real time")]
    let end = Timestamp::from(SystemTime::now() + Duration::from_secs(3600));
    let asked = json!({ "name": "Bench", "app": "portal", "abilities": ["reports:read"], "rate_tier": 3, "expires_at": end });
    let id = text(&hub.post(IT, "/api-tokens", asked).await.ok()["id"]);
    hub.approve_all().await;
    let token = text(&hub.post(IT, &format!("/api-tokens/{id}/collect"), Value::Null).await.ok()["token"]);

    let good = cost(&hub, || token.clone(), true).await;
    let guess = cost(&hub, || format!("chub_api_{}", random::text::<32>()), false).await;
    let share = good * 10_000.0 / 60e6 * 100.0;
    let measured = format!("{good:.0} µs, so 10,000 a minute take {share:.1}% of a core");
    table.row(
        "Checking an API token, in server CPU",
        measured,
        &format!("a guess at one, {guess:.0} µs"),
        "",
        true,
    );
}
