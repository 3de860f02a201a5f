//! An app's own requests, through the logistics preset's chain.

use super::*;

struct Yard {
    hub: TestHub,
    service: String,
}

impl Yard {
    /// `OP1` asks. `OP2` leads the project `dam`, and the Plant Heads are the next two levels.
    async fn start(db: Db) -> Self {
        let hub = TestHub::start(db).await;
        hub.set_app("yard", json!({})).await.ok();
        hub.post(IT, "/apps/yard/presets", json!({ "preset": "logistics" })).await.ok();
        for (email, role, project) in [
            (OP1, "project-leader", Some("dam")),
            (OP2, "project-leader", Some("dam")),
            (OP2, "pmo-manager", Some("dam")),
            (OP_SOUTH, "project-leader", Some("road")),
            (HEAD_NORTH, "pmo-manager", None),
            (HEAD_SOUTH, "operations-manager", None),
        ] {
            hub.grants(email, json!({ "app": "yard", "role": role, "project": project })).await.ok();
        }
        Self { service: service_token(&hub, "yard").await, hub }
    }

    async fn submit(&self, more: Value) -> Reply {
        let usual = json!({ "chain": "equipment", "requester": self.hub.user_id(OP1).await, "summary": "Crane hire", "project": "dam" });
        post(self.hub.at("/api/v1/apps/yard/requests"))
            .bearer(&self.service)
            .json(&with(usual, more))
            .send()
            .await
    }

    async fn decide(&self, who: &str, verb: &str, request: &Value) -> Reply {
        let path = format!("/requests/{}/{verb}", text(&request["id"]));
        as_person(&self.hub, "yard", who, Method::POST, &path)
            .await
            .json(&json!({ "reason": "seen" }))
            .send()
            .await
    }

    async fn outcome(&self, request: &Value, wait: u32) -> Value {
        get(self.hub.at(&format!("/api/v1/apps/yard/requests/{}?wait={wait}", text(&request["id"]))))
            .bearer(&self.service)
            .send()
            .await
            .ok()
    }
}

async fn the_amount_says_how_many_levels_there_are(db: Db) {
    let yard = Yard::start(db).await;
    for (amount, levels) in [(0, 1), (9_999, 1), (10_000, 2), (50_000, 3), (100_000, 3), (100_001, 4)] {
        assert_eq!(
            yard.submit(json!({ "amount": amount })).await.ok()["steps"].as_array().unwrap().len(),
            levels,
            "{amount}"
        );
    }
    for wrong in [
        json!({}),
        json!({ "amount": 1, "plant": "nowhere" }),
        json!({ "amount": -1 }),
        json!({ "amount": 1.5 }),
        json!({ "chain": "travel" }),
        json!({ "amount": 1, "requester": yard.hub.user_id(IT).await }),
    ] {
        yard.submit(wrong).await.refused(400, "invalid_request");
    }
}

async fn each_level_decides_in_turn_and_the_app_hears_the_outcome(db: Db) {
    let yard = Yard::start(db).await;
    let request = yard.submit(json!({ "amount": 60_000 })).await.ok();
    // Its requester, another project's leader, and a later level.
    for who in [OP1, OP_SOUTH, HEAD_SOUTH] {
        assert!([403, 404].contains(&yard.decide(who, "approve", &request).await.status), "{who}");
    }
    let waiting =
        as_person(&yard.hub, "yard", OP2, Method::GET, "/requests?waiting=true").await.send().await.ok();
    assert_eq!(waiting["items"][0]["id"], request["id"]);
    yard.decide(OP2, "approve", &request).await.ok();
    yard.decide(OP2, "approve", &request).await.refused(403, "insufficient_permissions");
    yard.decide(HEAD_NORTH, "approve", &request).await.ok();
    assert_eq!(yard.outcome(&request, 0).await["status"], "pending");
    let (heard, _) = tokio::join!(yard.outcome(&request, 60), yard.decide(HEAD_SOUTH, "approve", &request));
    assert_eq!(heard["status"], "approved");

    let refused = yard.submit(json!({ "amount": 60_000 })).await.ok();
    yard.decide(OP2, "reject", &refused).await.ok();
    assert_eq!(yard.outcome(&refused, 0).await["status"], "rejected");
    let elsewhere = yard.hub.backend(Method::GET, &format!("/requests/{}", text(&request["id"])));
    elsewhere.send().await.refused(404, "not_found");
}

async fn a_reference_makes_a_retry_safe(db: Db) {
    let yard = Yard::start(db).await;
    let first = yard.submit(json!({ "amount": 5, "reference": "PO-1" })).await.ok();
    yard.decide(OP2, "approve", &first).await.ok();
    let again = yard.submit(json!({ "amount": 5, "reference": "PO-1" })).await.ok();
    assert!(again["id"] == first["id"] && again["status"] == "approved");
    yard.submit(json!({ "amount": 500_000, "reference": "PO-1" })).await.refused(409, "conflict");
}

on_both!(
    the_amount_says_how_many_levels_there_are,
    each_level_decides_in_turn_and_the_app_hears_the_outcome,
    a_reference_makes_a_retry_safe
);
