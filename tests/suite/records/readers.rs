//! Who may read an app's records.

use super::*;

/// With a reading at North and then one at South.
async fn two_plants(db: Db) -> (TestHub, [Value; 2]) {
    let hub = staffed(db).await;
    let north = Sender::at(&hub, "north", OP1).await.reading(&hub, kpa(1)).await;
    let south = Sender::at(&hub, "south", OP_SOUTH).await.reading(&hub, kpa(2)).await;
    (hub, [north, south])
}

async fn a_plant_head_reaches_only_their_own_plants_records(db: Db) {
    let (hub, [north, south]) = two_plants(db).await;
    assert_eq!(listed(&hub, IT, "app=field").await, [id(&south), id(&north)]);
    assert_eq!(listed(&hub, HEAD_NORTH, "").await, [id(&north)]);
    for query in ["plant=south".into(), format!("device_id={}", text(&south["device"]))] {
        assert!(listed(&hub, HEAD_NORTH, &query).await.is_empty());
    }
    hub.get(HEAD_NORTH, &format!("/captures/{}", id(&south))).await.refused(404, "not_found");
    review(&hub, HEAD_NORTH, &south, "approved", "").await.refused(404, "not_found");
    let export = hub.get(HEAD_NORTH, "/captures/export").await.text();
    assert!(export.contains(&id(&north)) && !export.contains(&id(&south)));
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let chart = head.reads("/records/chart?split=:plant").await;
    assert!(chart.contains("North plant 1 1 1 1") && !chart.contains("South"), "{chart}");
}

async fn an_app_turns_records_on_and_says_who_else_reads_and_reviews(db: Db) {
    let (hub, [north, _]) = two_plants(db).await;
    let count = async |who| {
        let reply = hub.get(who, "/captures?app=field").await;
        (reply.status == 200).then(|| reply.json()["items"].as_array().unwrap().len())
    };
    hub.grants(OP2, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await.ok();
    hub.grants(OP2, json!({ "app": "console", "role": "records_reader" })).await.ok();
    assert_eq!([count(IT_ADMIN).await, count(AUDITOR).await, count(OP2).await], [None; 3]);

    let readers = json!({ "hub_roles": ["auditor", "app_admin"], "readers": ["supervisor"] });
    hub.set_app("field", json!({ "records": readers })).await.ok();
    assert_eq!(
        [count(IT_ADMIN).await, count(APP_ADMIN).await, count(AUDITOR).await, count(OP2).await],
        [None, None, Some(2), Some(1)]
    );
    for who in [AUDITOR, OP2] {
        review(&hub, who, &north, "approved", "").await.refused(403, "insufficient_permissions");
    }
    hub.set_app("field", json!({ "records": { "reviewers": ["supervisor"] } })).await.ok();
    review(&hub, OP2, &north, "approved", "").await.ok();
    let own = Sender::at(&hub, "north", OP2).await.reading(&hub, kpa(3)).await;
    has(
        &review(&hub, OP2, &own, "approved", "").await.refused(403, "insufficient_permissions"),
        &["someone else must approve"],
    );

    for wrong in [json!({ "readers": ["nobody"] }), json!({ "hub_roles": ["secret_approver"] })] {
        hub.set_app("field", json!({ "records": wrong })).await.refused(400, "invalid_request");
    }
    hub.set_app("field", json!({ "records": null })).await.ok();
    assert_eq!([count(IT).await, count(HEAD_NORTH).await], [None; 2]);
    hub.get(IT, &format!("/captures/{}", id(&north))).await.refused(404, "not_found");
}

async fn captures_from_before_records_was_turned_on_are_there(db: Db) {
    let (hub, mut sender) = plant(db).await;
    hub.set_app("field", json!({ "records": null })).await.ok();
    let original = sender.reading(&hub, kpa(5.5)).await;
    let corrected = sender.amend(&hub, &original, kpa(55)).await;
    assert_eq!(hub.count("records").await, 0);
    hub.set_app("field", json!({ "records": {} })).await.ok();
    assert_eq!(listed(&hub, HEAD_NORTH, "").await, [id(&corrected)]);
}

async fn a_confidential_apps_records_need_a_role_in_it(db: Db) {
    let (hub, [north, _]) = two_plants(db).await;
    hub.set_app("field", json!({ "tier": "confidential" })).await.ok();
    for who in [IT, HEAD_NORTH] {
        has(
            &hub.get(who, "/captures?app=field").await.refused(403, "insufficient_permissions"),
            &["with a role in it"],
        );
    }
    hub.approved_grant(IT, json!({ "app": "field", "role": "supervisor", "plant": "north" })).await;
    assert_eq!(listed(&hub, IT, "").await, [id(&north)]);
}

async fn one_plants_phone_changes_no_other_plants_forms_or_columns(db: Db) {
    let (hub, mut north) = plant(db).await;
    Sender::at(&hub, "south", OP_SOUTH).await.reading(&hub, with(kpa(1), json!({ "extra": 2 }))).await;
    north.send_all(&hub, (0..205).map(|n| filled(&format!("junk{n}"), json!({ "a": 1 })))).await;
    north.reading(&hub, json!({ "pressure_kpa": "n/a", "extra": "x", "private_name": 1 })).await;
    north.send_all(&hub, (205..410).map(|n| filled(&format!("junk{n}"), json!({ "a": 1 })))).await;
    let odata = async |who, path| {
        get(hub.at(&format!("/odata/field/{path}"))).bearer(&console_token(&hub, who).await).send().await
    };

    let south = odata(HEAD_SOUTH, "$metadata").await.text();
    has(&south, &[r#"Name="extra" Type="Edm.Double""#]);
    let pages = Visitor::new(&hub, HEAD_SOUTH).await.reads("/records/chart").await;
    let export = hub.get(HEAD_SOUTH, "/captures/export").await.text();
    for seen in [south, pages, export].map(|text| text.to_lowercase()) {
        assert!(!seen.contains("junk") && !seen.contains("private_name"), "{seen:.2000}");
    }
    has(&odata(IT, "$metadata").await.text(), &[r#"Name="pressure_kpa" Type="Edm.Double""#]);
    let stray = odata(HEAD_NORTH, "reading").await.ok()["value"][0].clone();
    assert_eq!(
        [&stray["pressure_kpa"], &stray["other"]],
        [&Value::Null, &json!(r#"{"pressure_kpa":"n/a"}"#)]
    );
}

on_both!(
    one_plants_phone_changes_no_other_plants_forms_or_columns,
    a_plant_head_reaches_only_their_own_plants_records,
    an_app_turns_records_on_and_says_who_else_reads_and_reviews,
    captures_from_before_records_was_turned_on_are_there,
    a_confidential_apps_records_need_a_role_in_it,
);
