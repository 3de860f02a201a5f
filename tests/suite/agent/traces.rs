//! The traces in `protocol/vectors/traces.json`, which the browser's agent plays too.

use std::sync::Arc;

use fieldpass_agent_core::{Agent, Host};
use fieldpass_tests::scripted_hub::{ScriptedHub, address_of, list};
use fieldpass_tests::time::World;

use crate::prelude::*;

async fn sign_in(agent: &Agent, hub: &ScriptedHub, issuer: &Value) -> Result<(), Error> {
    hub.will_answer([json!({})].into_iter());
    let state = parameter(&agent.begin_login(REDIRECT, None)?, "state").unwrap();
    let back = format!("{REDIRECT}?code=code&state={state}&iss={}", address_of(issuer));
    agent.finish_login(&back).await.map(drop)
}

fn kind_of(error: Error) -> &'static str {
    match error {
        Error::Unreachable { .. } => "unreachable",
        Error::Refused(_) => "refused",
        Error::NotAllowed { .. } => "not_allowed",
        Error::Input(_) => "input",
        other => panic!("no trace expects {other:?}"),
    }
}

fn observe(agent: &Agent, what: &str) -> Value {
    let status = agent.status().unwrap();
    match what {
        "state" => json!(status.state),
        "pending" => json!(status.pending),
        "hub" => json!(status.hub),
        "captures" => agent.captures(100).unwrap().iter().rev().map(|entry| json!(entry.state)).collect(),
        "documents" => match agent.read("orders") {
            Ok(documents) => documents.iter().map(|document| json!(document.key)).collect(),
            Err(error) => json!(kind_of(error)),
        },
        other => panic!("a trace expects {other}, which cannot be observed"),
    }
}

async fn play(trace: &Value) {
    let hub = Arc::new(ScriptedHub::default());
    let phone = Phone::new(&World::default());
    let open = || Agent::open(&phone.dir, Host { transport: hub.clone(), ..phone.host() }).unwrap();
    let mut agent = open();
    agent.enroll(&hub.link(&json!("first"))).await.unwrap();
    sign_in(&agent, &hub, &json!("first")).await.unwrap();

    for (index, step) in list(&trace["steps"]).iter().enumerate() {
        let place = format!("{}, step {}", trace["name"], index + 1);
        let exchanges = list(&step["exchanges"]);
        hub.will_answer(
            exchanges.iter().map(|exchange| exchange.get("answer").cloned().unwrap_or(json!({}))),
        );
        hub.set_down(step["down"].clone());
        let result = match step["do"].as_str().unwrap() {
            "capture" => agent.capture("reading", b"1", &[]).map(drop),
            "sync" => agent.sync().await.map(drop),
            "enroll" => agent.enroll(&hub.link(&step["at"])).await.map(drop),
            "sign_in" => sign_in(&agent, &hub, &step["at"]).await,
            "restart" => {
                agent = open();
                Ok(())
            }
            other => panic!("{place}: {other} is not a step"),
        };
        if step["do"] != "sign_in" {
            let expected: Vec<Value> = exchanges.iter().map(|exchange| exchange["request"].clone()).collect();
            assert_eq!(hub.requests(), expected, "{place}");
        }
        assert_eq!(result.err().map(kind_of), step["fails"].as_str(), "{place}");
        for (what, expected) in step["then"].as_object().into_iter().flatten() {
            let expected = if what == "hub" { json!(address_of(expected)) } else { expected.clone() };
            assert_eq!(observe(&agent, what), expected, "{place}: {what}");
        }
    }
}

#[tokio::test]
async fn the_agent_plays_every_trace() {
    let traces: Vec<Value> =
        serde_json::from_str(include_str!("../../../protocol/vectors/traces.json")).unwrap();
    assert!(!traces.is_empty());
    for trace in &traces {
        play(trace).await;
    }
}
