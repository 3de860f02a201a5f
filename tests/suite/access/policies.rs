//! Cedar policies: on the hub, on a phone with no signal, and again at ingest.

use fieldpass_agent_core::Basis;
use fieldpass_policy::{Circumstances, Policies};
use fieldpass_protocol::policy::Question;

use super::*;

fn vectors() -> Value {
    serde_json::from_str(include_str!("../../../policy/vectors.json")).unwrap()
}

fn book() -> Value {
    with(
        vectors()["book"].clone(),
        json!({ "text": include_str!("../../../policy/examples/maintenance.cedar") }),
    )
}

#[test]
fn the_example_policies_give_the_shared_vectors_answers() {
    let (vectors, policies) = (vectors(), Policies::parse(serde_json::from_value(book()).unwrap()).unwrap());
    for case in vectors["cases"].as_array().unwrap() {
        let facts = |value: &Value| value.as_object().unwrap().clone();
        let question = Question {
            action: text(&case["action"]).parse().unwrap(),
            resource: facts(&case["resource"]),
            context: facts(&case["context"]),
        };
        let (principal, now) =
            (&facts(&vectors["principals"][text(&case["principal"])]), text(&case["now"]).parse().unwrap());
        let said = json!(
            policies
                .decide(&question, &Circumstances { principal, now, on_device: case["on_device"] == true })
        );
        assert_eq!(
            (&said["basis"], &said["policies"]),
            (&case["basis"], &case["policies"]),
            "{}",
            case["name"]
        );
        assert!(case["message"].is_null() || case["message"] == said["message"], "{said}");
    }
}

async fn describe(hub: &Site, email: &str, attributes: Value) -> Reply {
    hub.post(IT, &format!("/users/{}/attributes", hub.user_id(email).await), attributes).await
}

async fn save(hub: &Site, book: Value) -> Reply {
    hub.put(IT, "/apps/field/policies", book).await
}

/// `field` with the maintenance preset and the examples. `OP1` is a technician and `OP2` a supervisor. It is 14:00 there.
async fn maintenance(db: Db) -> TestHub {
    let hub = TestHub::start(db).await;
    hub.post(IT, "/apps/field/presets", json!({ "preset": "maintenance" })).await.ok();
    hub.put(
        IT,
        "/governance",
        json!({ "attributes": { "employment_type": "text", "sites": "set", "skills": "set" } }),
    )
    .await
    .ok();
    for (email, role) in [(OP1, "field-technician"), (OP2, "maintenance-supervisor")] {
        hub.grants(email, json!({ "app": "field", "role": role, "plant": "north" })).await.ok();
        describe(&hub, email, json!({ "sites": ["north"], "skills": ["hv"] })).await.ok();
    }
    assert_eq!(save(&hub, book()).await.ok()["warnings"], json!([]));
    hub
}

/// The policies that refused it, or else the basis.
async fn decided(hub: &Site, email: &str, question: Value) -> String {
    let question = with(json!({ "user": hub.user_id(email).await }), question);
    let decision = hub.backend(Method::POST, "/decisions").json(&question).send().await.ok();
    text(if decision["basis"] == "forbidden" { &decision["policies"][0] } else { &decision["basis"] })
}

async fn the_five_examples_decide_for_an_app(db: Db) {
    let hub = maintenance(db).await;
    let (phone, one) = (Phone::ready(&hub).await, hub.user_id(OP1).await);
    let read = |site| json!({ "action": "read:work-orders", "resource": { "site": site } });
    let execute = |owner: &str, metres| json!({ "action": "execute:work-orders", "device": phone.id(), "resource": { "site": "north", "assigned_to": owner }, "context": { "distance_m": metres } });
    let assign = |skills, target| json!({ "action": "assign:work-orders", "resource": { "site": "north", "skills": skills }, "context": { "target": target } });
    for (who, question, expected) in [
        (OP1, read("north"), "allowed"),
        (OP1, read("south"), "own-sites"),
        (OP1, execute(&one, 5000), "allowed"),
        (OP1, execute("another", 10), "not_permitted"),
        (OP2, execute("another", 10), "allowed"),
        (OP1, execute(&one, 5001), "near-the-asset"),
        (OP2, assign(json!(["hv"]), json!(one)), "allowed"),
        (OP2, assign(json!(["hv", "rope"]), json!({ "id": one, "skills": ["hv", "rope"] })), "skills"),
        (OP1, assign(json!([]), json!(one)), "no_permission"),
        (OP1, with(read("north"), json!({ "plant": "south" })), "no_permission"),
        (OP1, json!({ "action": "read:work-orders" }), "undecidable"),
        (HEAD_NORTH, read("north"), "no_access"),
    ] {
        assert_eq!(decided(&hub, who, question.clone()).await, expected, "{question}");
    }
    describe(&hub, OP1, json!({ "employment_type": "contractor" })).await.ok();
    assert_eq!(decided(&hub, OP1, read("north")).await, "allowed");
    hub.world.pass(3 * HOUR);
    assert_eq!(decided(&hub, OP1, read("north")).await, "contractor-hours");
    assert_eq!(hub.audit("policy.denied").await.len(), 9);
}

async fn what_is_not_valid_is_not_saved(db: Db) {
    let hub = maintenance(db).await;
    let when = |condition: &str| {
        format!("@id(\"p\")\npermit (principal, action, resource)\nwhen {{ {condition} }};")
    };
    let chain = |link: &str, times| link.repeat(times) + "true";
    for (policy, cause) in [
        (when("principal.skils.contains(\"hv\")"), "line 3"),
        (when("principal.skills > 3"), "Long"),
        (when("action == Action::\"fly\""), "fly"),
        (when("true").replace(';', ""), "end of input"),
        ("permit (principal, action, resource);".into(), "give each policy a name"),
        (when("true").repeat(2), "two policies are named p"),
        (when("true").replace("permit", "forbid"), "no policy permits"),
        (when(&"(".repeat(9000)), "nests deeper"),
        (when(&chain("if true then true else ", 900)), "nests deeper"),
        (when(&chain("true && ", 3000)), "operators"),
        (when(&" ".repeat(40_000)), "32 KiB"),
    ] {
        let said = save(&hub, with(book(), json!({ "text": policy }))).await.refused(400, "invalid_request");
        assert!(said.contains(cause), "{cause}: {said}");
    }
    save(&hub, json!({ "txet": "" })).await.refused(400, "invalid_request");
    assert!(
        hub.put(IT, "/governance", json!({}))
            .await
            .refused(400, "invalid_request")
            .contains("policies of field")
    );
    describe(&hub, OP1, json!({ "skills": "hv" })).await.refused(400, "invalid_request");
    assert_eq!(hub.get(IT, "/apps/field/policies").await.ok(), book());

    // The deepest that is allowed must not overflow a stack, here or on a phone.
    let deepest = format!("{}{}{}", "(".repeat(9), chain("context.on_device && ", 49), ")".repeat(9));
    save(&hub, json!({ "text": when(&deepest) })).await.ok();
    assert!(Phone::ready(&hub).await.may("captures:write", b"{}", b"{}").unwrap().allowed);
    assert_eq!(decided(&hub, OP1, json!({ "action": "captures:write" })).await, "not_permitted");
}

async fn a_dry_run_tries_other_policies_and_times_and_records_nothing(db: Db) {
    let hub = maintenance(db).await;
    describe(&hub, OP1, json!({ "employment_type": "contractor" })).await.ok();
    let (question, before) = (
        json!({ "user": hub.user_id(OP1).await, "action": "read:work-orders", "resource": { "site": "north" } }),
        hub.census().await,
    );
    let night = json!({ "question": question, "at": "2031-03-03T15:00:00Z" });
    let run = async |body| hub.post(IT, "/apps/field/policies/dry-run", body).await.ok();
    assert_eq!(run(night.clone()).await["message"], "Contractors work from 08:00 to 17:00.");
    assert_eq!(
        run(with(
            night,
            json!({ "policies": { "text": "@id(\"all\") permit (principal, action, resource);" } })
        ))
        .await["policies"],
        json!(["all"])
    );
    assert_eq!(hub.census().await, before);
}

async fn a_phone_answers_offline_and_the_hub_judges_again(db: Db) {
    let hub = maintenance(db).await;
    let (mut phone, one) = (Phone::ready(&hub).await, hub.user_id(OP1).await);
    assert_eq!(phone.status().unwrap().operators[0].id.to_string(), one);
    phone.link.cut();
    phone.restart();
    let work = |metres: u32| json!({ "site": "north", "assigned_to": one, "distance_m": metres }).to_string();
    let may =
        |metres| phone.may("execute:work-orders", work(metres).as_bytes(), work(metres).as_bytes()).unwrap();
    assert_eq!(
        (may(40).basis, may(9000).message.as_str()),
        (Basis::Allowed, "You must be within 5 km of the asset.")
    );
    assert_eq!(phone.may("approve:work-orders", b"{}", b"{}").unwrap().basis, Basis::NoPermission);
    assert!(matches!(phone.may("read:assets", b"[]", b"{}"), Err(Error::Input(_))));
    // An app that does not ask loses nothing.
    for payload in [work(40), format!(r#"{{"values": {}}}"#, work(40)), work(9000), "7".into()] {
        phone.capture("work_done", payload.as_bytes(), &[]).unwrap();
    }
    phone.take_readings(1);
    phone.link.heal();
    assert_eq!(phone.synced().await, (3, 2));
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["refused_by_policy"; 2]);

    // The phone has not heard that they left the site.
    describe(&hub, OP1, json!({ "sites": ["south"] })).await.ok();
    assert!(may(40).allowed);
    phone.capture("work_done", work(40).as_bytes(), &[]).unwrap();
    assert_eq!(phone.synced().await, (0, 1));
    assert_eq!(may(40).policies, ["own-sites"]);
    save(&hub, json!({ "text": "" })).await.ok();
    phone.synced().await;
    assert!(may(9000).allowed);
}

async fn policies_that_were_changed_on_the_way_are_not_taken(db: Db) {
    let hub = maintenance(db).await;
    let phone = Phone::ready(&hub).await;
    hub.world.pass(9 * HOUR);
    for swapped in [
        json!(json!({ "text": "@id(\"all\") permit (principal, action, resource);" }).to_string()),
        Value::Null,
    ] {
        phone.link.on("/token", move || {
            let swapped = swapped.clone();
            Fault::AlterReply(Box::new(move |reply| {
                *reply.body_mut() =
                    with(serde_json::from_slice(reply.body()).unwrap(), json!({ "policies": swapped }))
                        .to_string()
                        .into();
            }))
        });
        unreachable(phone.access_token().await);
        assert!(!phone.may("read:assets", br#"{"site": "south"}"#, b"{}").unwrap().allowed);
    }
    phone.is(State::Grace);
}

on_both!(
    the_five_examples_decide_for_an_app,
    what_is_not_valid_is_not_saved,
    a_dry_run_tries_other_policies_and_times_and_records_nothing,
    a_phone_answers_offline_and_the_hub_judges_again,
    policies_that_were_changed_on_the_way_are_not_taken,
);
