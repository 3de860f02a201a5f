//! OData, for Excel and Power BI.

use super::*;

/// A token that the Head of North asks for in the console, once it is approved.
async fn heads_token(hub: &TestHub) -> String {
    let mut head = Visitor::new(hub, HEAD_NORTH).await;
    let asking =
        |ability| json!({ "do": "api", "name": "Excel", "abilities": ability, "days": "30", "rate": "2" });
    has(&head.posts("/tokens", asking("users:read")).await, &["not an admin of console"]);
    has(&head.posts("/tokens", asking("records:read")).await, &["needs approval"]);
    assert!(!head.reads("/tokens").await.contains("SCIM"));
    assert_eq!(hub.approve_all().await, 1);
    let token = hub.list(IT, "/api-tokens").await.pop().unwrap();
    let page = head.get("/tokens").await.text();
    let fields = json!({ "do": "collect", "id": token["id"], "secret": browser::between(&page, r#"name="secret" value=""#, "\"") });
    let url = hub.at("/console/tokens");
    head.browser.send(&url.parse().unwrap(), post(&url).form(&pairs(&fields))).await;
    browser::between(&head.get("/tokens").await.text(), r#"<input readonly value=""#, "\"").unwrap()
}

async fn python_odata_reads_types_filters_and_pages_with_a_plant_heads_token(db: Db) {
    let (hub, mut sender) = plant(db).await;
    sender.reading(&hub, with(kpa(1.5), json!({ "tanks": [{ "level_m": 1.5 }, { "level_m": 2.5 }] }))).await;
    sender.send_all(&hub, vec![filled("reading", json!({})); 5000]).await;
    hub.world.pass(DAY);
    sender.send_all(&hub, [2.5, 3.5].map(|pressure| filled("reading", kpa(pressure)))).await;
    Sender::at(&hub, "south", OP_SOUTH).await.reading(&hub, kpa(9)).await;
    eventually("the index", async || (hub.count("records").await == 5004).then_some(())).await;

    let arguments = [&hub.at("/odata/field"), "2031-03-04T08:00:00+08:00"];
    let Some(found) = peer("read_odata.py", &arguments, &heads_token(&hub).await, b"").await else { return };
    let found = &found[0];
    assert_eq!(
        [&found["sets"], &found["types"]],
        [&json!(["reading", "reading_tanks"]), &json!(["float", "datetime", "str"])]
    );
    assert_eq!(
        [&found["count"], &found["distinct"], &found["later"]],
        [&json!(5003), &json!(5003), &json!([2.5, 3.5])]
    );
    assert_eq!(
        json!([
            &found["newest"][0]["pressure_kpa"],
            &found["newest"][1]["pressure_kpa"],
            &found["newest"][0]["asset"]
        ]),
        json!([3.5, 2.5, null])
    );
    assert_eq!(found["tanks"], json!([["1", 1.5], ["2", 2.5]]));
    has(&text(&hub.audit("records.exported").await[0]["user_agent"]), &["API token"]);
}

async fn a_repeat_is_paged_and_skipped_inside_one_record(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let items =
        |numbers: std::ops::Range<u32>| json!({ "r": Vec::from_iter(numbers.map(|n| json!({ "n": n }))) });
    let sent = sender
        .send_all(&hub, [items(0..3), json!({ "mixed": 1 }), items(3..5010), json!({ "mixed": "one" })])
        .await;
    let token = hub.service_token("field");
    let read = async |url: String| get(url).bearer(&token).send().await;
    let numbers = |page: &Value| {
        Vec::from_iter(page["value"].as_array().unwrap().iter().map(|row| row["n"].as_u64().unwrap()))
    };

    let first = read(hub.at("/odata/field/reading_r?$skip=4&$top=5003&$count=true&$select=n")).await.ok();
    assert_eq!((numbers(&first), &first["@odata.count"]), (Vec::from_iter(4..5004), &json!(5010)));
    let second = read(text(&first["@odata.nextLink"])).await.ok();
    assert_eq!((numbers(&second), &second["@odata.nextLink"]), (vec![5004, 5005, 5006], &Value::Null));
    assert_eq!(read(hub.at(&format!("/odata/field/reading_r('{}:2')", id(&sent[0])))).await.ok()["n"], 1);

    let whole = read(hub.at("/odata/field/reading?$skip=1&$select=mixed,r")).await.ok();
    let rows = whole["value"].as_array().unwrap().iter().map(|row| json!([row["mixed"], row["r"]]));
    assert_eq!(json!(Vec::from_iter(rows)), json!([["1", null], [null, 5007], ["one", null]]));
    assert_eq!(read(hub.at("/odata/field/reading?$skip=9")).await.ok()["value"], json!([]));
    for wrong in ["reading?$select=nothing", "reading?$filter=mixed%20eq%201", "reading?$expand=r"] {
        let refusal = read(hub.at(&format!("/odata/field/{wrong}"))).await;
        assert_eq!(
            (refusal.status, &refusal.json()["error"]["code"]),
            (400, &json!("invalid_request")),
            "{wrong}"
        );
    }
}

async fn it_opens_only_to_a_live_token_that_may_read_that_app(db: Db) {
    let (hub, _) = plant(db).await;
    let token = heads_token(&hub).await;
    let read = async |token: &str| get(hub.at("/odata/field/$metadata")).bearer(token).send().await;
    let unsigned = get(hub.at("/odata/field")).send().await;
    assert_eq!((unsigned.status, unsigned.header("odata-version")), (401, "4.0"));
    assert!(
        unsigned
            .headers
            .get_all("www-authenticate")
            .iter()
            .any(|scheme| scheme.as_bytes().starts_with(b"Basic"))
    );
    for (token, status) in [
        (&token, 200),
        (&console_token(&hub, IT).await, 200),
        (&hub.scim_token(), 403),
        (&hub.service_token("portal"), 403),
        (&console_token(&hub, OTHER_IT).await, 404),
        (&format!("{token}x"), 401),
    ] {
        assert_eq!(read(token).await.status, status);
    }
    hub.set_app("field", json!({ "tier": "confidential" })).await.ok();
    assert_eq!(read(&token).await.status, 403);
    hub.approved_grant(HEAD_NORTH, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await;
    assert_eq!(read(&token).await.status, 200);
    hub.set_app("field", json!({ "tier": "secret" })).await.ok();
    has(&read(&token).await.text(), &["reads at most confidential"]);
    hub.disable(HEAD_NORTH).await;
    assert_eq!(read(&token).await.status, 401);
}

on_both!(
    python_odata_reads_types_filters_and_pages_with_a_plant_heads_token,
    a_repeat_is_paged_and_skipped_inside_one_record,
    it_opens_only_to_a_live_token_that_may_read_that_app,
);
