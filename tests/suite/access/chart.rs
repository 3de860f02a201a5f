//! Access follows the org chart.

use super::*;
use fieldpass_tests::processes::fieldpass;

async fn one_publish_turns_an_operator_into_a_plant_head_in_four_apps(db: Db) {
    let hub = TestHub::start(db).await;
    publish(&hub, chart()).await;
    let apps = [
        ("safety", Some("field-user"), "plant-head"),
        ("logs", Some("operator"), "supervisor"),
        ("plans", Some("plant-viewer"), "plant-head"),
        ("assets", None, "om-viewer"),
    ];
    let mut signed_in = Vec::new();
    for (app, before, after) in apps {
        hub.set_app(app, json!({ "roles": { before.unwrap_or("unused"): [], after: [] } })).await.ok();
        let own = |role: &str| json!({ "role": role, "own": "plant" });
        template(&hub, "head-north", app, json!([own(after)])).await.ok();
        template(&hub, "crew-north", app, before.map(own).into_iter().collect()).await.ok();
        match before {
            Some(role) => {
                let tokens = hub.sign_in(app, OP1, None).await;
                assert_eq!(claims(&tokens)["roles"], json!([role]));
                signed_in.push((app, after, service_token(&hub, app).await, tokens));
            }
            None => assert_eq!(hub.authorize(app, OP1, json!({})).await.refusal().0, "no_grant"),
        }
    }
    let grants = hub.count("grants").await;

    // The nightly HR job, with its own token.
    let published = post(hub.at("/api/v1/admin/chart"))
        .bearer(&hub.scim_token())
        .json(&moved(OP1, Some("head-north")))
        .send()
        .await
        .ok();
    assert_eq!(
        (&published["summary"]["roles_gained"], &published["summary"]["roles_lost"]),
        (&json!(4), &json!(3))
    );
    for (app, role, service, tokens) in signed_in {
        let feed = get(hub.at("/api/v1/revocations")).bearer(&service).send().await.ok();
        assert_eq!(column(feed["items"].as_array().unwrap(), "/kind"), ["stale"]);
        let said = claims(&hub.refresh(app, None, &tokens).await.ok());
        assert_eq!((&said["roles"], &said["plants"]), (&json!([role]), &json!(["north"])));
    }
    assert_eq!(claims(&hub.sign_in("assets", OP1, None).await)["role"], "om-viewer");
    assert_eq!(hub.count("grants").await, grants, "effective access is never stored");
    let entry = hub
        .audit("access.changed")
        .await
        .into_iter()
        .find(|entry| entry["details"]["cause"] == "a chart was published")
        .unwrap();
    assert_eq!(entry["details"]["gained"].as_array().unwrap().len(), 4);
}

async fn the_nearest_template_up_the_chart_applies(db: Db) {
    let hub = charted(db).await;
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
    assert_eq!(roles_of(&hub, OP_SOUTH, "work").await, ["viewer"]);
    let traced = why(&hub, OP_SOUTH).await;
    assert_eq!(
        column(traced["positions"].as_array().unwrap(), "/id"),
        ["director", "head-south", "crew-south"]
    );
    let role = traced["roles"].as_array().unwrap().iter().find(|role| role["app"] == "work").unwrap();
    assert!(
        role["through"] == "director"
            && text(&role["why"]).contains("IT Owner set for Director of operations"),
        "{role}"
    );

    let kept_to_itself = json!({ "holder": "position", "holder_id": "head-south", "app": "work", "roles": [{ "role": "buyer" }], "passes_down": false });
    hub.put(IT, "/templates", kept_to_itself).await.ok();
    assert_eq!(roles_of(&hub, OP_SOUTH, "work").await, ["viewer"]);
    let tokens = hub.sign_in("work", OP_SOUTH, None).await;
    template(&hub, "head-south", "work", json!([])).await.ok();
    assert!(roles_of(&hub, OP_SOUTH, "work").await.is_empty());
    template(&hub, "head-south", "work", Value::Null).await.ok();
    assert_eq!(roles_of(&hub, OP_SOUTH, "work").await, ["viewer"]);
    assert_eq!(hub.refresh("work", None, &tokens).await.status, 400, "an ended sign-in stays ended");
}

async fn a_template_gives_no_hub_role_but_plant_head(db: Db) {
    let hub = charted(db).await;
    template(&hub, "head-north", "console", json!([{ "role": "it_admin" }]))
        .await
        .refused(400, "invalid_request");
    template(&hub, "nowhere", "work", json!([{ "role": "viewer" }])).await.refused(400, "invalid_request");
    let setting = json!({ "holder": "position", "holder_id": "head-north", "app": "console", "roles": [{ "role": "plant_head" }], "passes_down": false });
    hub.put(IT, "/templates", setting).await.ok();
    hub.post(OP2, "/enrollments", json!({ "app": "field", "plant": "north", "label": "Spare" })).await.ok();
    assert!(
        hub.post(OP2, "/enrollments", json!({ "app": "field", "plant": "south", "label": "Spare" }))
            .await
            .status
            >= 400
    );
    assert_eq!(hub.authorize("console", OP1, json!({})).await.refusal().0, "no_grant");
}

async fn a_dry_run_shows_the_difference_and_only_that_is_published(db: Db) {
    let hub = charted(db).await;
    let (next, before) = (moved(OP1, Some("crew-south")), hub.census().await);
    let shown = hub.post(IT, "/chart?dry_run=true", next.clone()).await.ok();
    assert_eq!(
        shown["people"],
        json!([{ "email": OP1, "is_new": false, "from": "crew-north", "to": "crew-south", "gains": ["viewer in work"], "loses": ["fitter at north in work"], "withheld": [] }])
    );
    hub.post(IT, "/chart?dryrun=true", next.clone()).await.refused(400, "invalid_request");
    assert!(shown["applied"] == false && hub.census().await == before);

    let expecting = format!("/chart?expect={}", text(&shown["version"]));
    hub.post(IT, &expecting, moved(OP1, Some("director"))).await.refused(409, "conflict");
    assert_eq!(hub.post(IT, &expecting, next.clone()).await.ok()["applied"], true);
    let after = hub.census().await;
    assert_eq!(publish(&hub, next).await["people"], json!([]));
    assert_eq!(hub.census().await, after);
}

async fn a_chart_that_is_not_a_tree_changes_nothing(db: Db) {
    let hub = charted(db).await;
    let line = |count: usize| {
        (0..count)
            .map(
                |n| json!({ "id": n.to_string(), "parent": n.checked_sub(1).map(|above| above.to_string()) }),
            )
            .collect::<Value>()
    };
    for (positions, people, cause) in [
        (
            json!([{ "id": "a", "parent": "b" }, { "id": "b", "parent": "a" }, { "id": "c", "parent": "a" }]),
            json!([]),
            "cycle: a > b > a",
        ),
        (json!([{ "id": "a", "parent": "a" }]), json!([]), "cycle: a > a"),
        (json!([{ "id": "a", "parent": "gone" }]), json!([]), "is not a position"),
        (json!([{ "id": "a", "plant": "east" }]), json!([]), "positions[0], plant"),
        (json!([{ "id": "a" }]), json!([{ "email": OP1, "position": "b" }]), "people[0], position"),
        (
            json!([{ "id": "a" }, { "id": "b" }]),
            json!([{ "email": OP1, "position": "a" }, { "email": OP1.to_uppercase(), "position": "b" }]),
            "a person has one",
        ),
        (json!([]), json!([]), "no positions"),
        (line(40), json!([]), "32 levels"),
    ] {
        let refused = hub.post(IT, "/chart", json!({ "positions": positions, "people": people })).await;
        assert!(refused.refused(400, "invalid_request").contains(cause), "{cause}: {}", refused.text());
    }
    assert_eq!(
        (hub.count("positions").await, roles_of(&hub, OP1, "work").await),
        (5, vec!["fitter@north".into()])
    );
}

async fn new_people_get_their_positions_roles_and_admins_hear_of_those_left_out(db: Db) {
    let hub = charted(db).await;
    let (tokens, mut next) = (hub.sign_in("work", OP1, None).await, moved(OP1, None));
    next["people"]
        .as_array_mut()
        .unwrap()
        .push(json!({ "email": "starter@example.com", "name": "Starter", "position": "crew-north" }));
    let summary = publish(&hub, next).await["summary"].clone();
    assert_eq!((&summary["people_added"], &summary["people_unplaced"]), (&json!(1), &json!(1)));
    assert_eq!(claims(&hub.sign_in("work", "starter@example.com", None).await)["role"], "fitter");
    assert_eq!(hub.refresh("work", None, &tokens).await.status, 400);
    assert_eq!(roles_of(&hub, OP1, "portal").await, ["member"]);
    for admin in [IT, IT_ADMIN] {
        assert_eq!(notices(&hub, admin).await, ["1 person left without a position"]);
    }
    assert!(column(&hub.list(IT, "/users?unplaced=true").await, "/email").contains(&OP1.into()));
}

async fn a_chart_that_may_have_been_cut_short_needs_a_preview(db: Db) {
    let hub = TestHub::start(db).await;
    let crew = |size| {
        with(
            chart(),
            json!({ "people": (0..size).map(|n| json!({ "email": format!("p{n}@example.com"), "position": "crew-north" })).collect::<Value>() }),
        )
    };
    publish(&hub, crew(30)).await;
    template(&hub, "crew-north", "field", json!([{ "role": "operator" }])).await.ok();
    let mut with_no_plants = crew(30);
    with_no_plants["positions"][2]["plant"] = Value::Null;
    assert!(hub.post(IT, "/chart", with_no_plants).await.refused(409, "conflict").contains("30 people"));
    assert!(hub.post(IT, "/chart", crew(5)).await.refused(409, "conflict").contains("25 people"));
    let version = text(&hub.post(IT, "/chart?dry_run=true", crew(5)).await.ok()["version"]);
    assert_eq!(
        hub.post(IT, &format!("/chart?expect={version}"), crew(5)).await.ok()["summary"]["people_unplaced"],
        25
    );
}

async fn a_leaver_in_the_chart_stays_out_and_another_organisation_sees_none_of_it(db: Db) {
    let hub = charted(db).await;
    hub.disable(OP1).await;
    assert!(
        text(&publish(&hub, chart()).await["warnings"][0]["message"]).contains("is disabled, and stays so")
    );
    assert_eq!(hub.authorize("work", OP1, json!({})).await.refusal().0, "account_disabled");

    assert!(
        hub.list(OTHER_IT, "/positions").await.is_empty()
            && hub.list(OTHER_IT, "/templates?app=work").await.is_empty()
    );
    hub.get(OTHER_IT, "/positions/director").await.refused(404, "not_found");
    hub.post(OTHER_IT, "/chart", json!({ "positions": [{ "id": "director" }], "people": [{ "email": "theirs@example.net", "position": "director" }] })).await.ok();
    let theirs = text(&hub.list(OTHER_IT, "/users?email=theirs@example.net").await[0]["id"]);
    assert!(hub.list(OTHER_IT, &format!("/users/{theirs}/grants")).await.is_empty());
    assert_eq!(roles_of(&hub, OP2, "work").await, ["viewer"]);
}

async fn a_google_account_inherits_only_while_it_is_vouched_for(db: Db) {
    let hub = charted(db).await;
    template(&hub, "director", "portal", json!([{ "role": "admin" }])).await.ok();
    let with_them = moved(STAFF, Some("director"));
    for _ in 0..2 {
        publish(&hub, with_them.clone()).await;
        hub.world.pass(89 * DAY);
        assert_eq!(roles_of(&hub, STAFF, "portal").await, ["admin", "member"]);
    }
    hub.world.pass(2 * DAY);
    assert_eq!(claims(&hub.sign_in("portal", STAFF, None).await)["roles"], json!(["member"]));
}

async fn work_is_held_if_its_author_left_the_plant_since_and_flows_after_a_promotion(db: Db) {
    let (hub, starter) = (charted(db).await, "starter@example.com");
    template(&hub, "head-north", "field", json!([{ "role": "supervisor" }])).await.ok();
    template(&hub, "crew-north", "field", json!([{ "role": "operator" }])).await.ok();
    publish(&hub, moved(starter, Some("crew-north"))).await;
    let phone = Phone::new(&hub.world);
    phone.enroll(&hub.link().await).await.unwrap();
    phone.login(starter).await.unwrap();
    phone.take_readings(2);
    publish(&hub, moved(starter, Some("head-north"))).await;
    assert_eq!(phone.synced().await, (2, 0));
    assert!(phone.may("work:assign", b"{}", b"{}").unwrap().allowed);

    phone.take_readings(1);
    publish(&hub, moved(starter, Some("crew-south"))).await;
    publish(&hub, moved(starter, Some("crew-north"))).await;
    assert_eq!(phone.synced().await, (0, 1));
    assert_eq!(column(&hub.quarantine().await, "/reason"), ["author_without_grant"]);
}

async fn a_restore_does_not_bring_back_a_role_that_a_later_chart_took(db: Db) {
    let mut hub = charted(db).await;
    let file = hub.folder().join("night.backup").display().to_string();
    fieldpass(&["backup", &file], &hub.data, &hub.db).await.says("Backed up");
    publish(&hub, moved(OP1, None)).await;
    hub.stop().await;
    fieldpass(&["restore", &file], &hub.data, &hub.db).await.says("Restored");
    hub.resume().await;
    assert_eq!(hub.authorize("work", OP1, json!({})).await.refusal().0, "no_grant");
    assert_eq!(why(&hub, OP1).await["exclusions"][0]["withholds"][0]["role"], "fitter");
    assert_eq!(roles_of(&hub, OP2, "work").await, ["viewer"]);
}

async fn a_position_whose_id_comes_back_is_pointed_out(db: Db) {
    let hub = charted(db).await;
    publish(&hub, json!({ "positions": [{ "id": "director" }], "people": [] })).await;
    let warned = hub.post(IT, "/chart?dry_run=true", chart()).await.ok()["warnings"].to_string();
    assert!(warned.contains("crew-north") && warned.contains("template for work"), "{warned}");
}

on_both!(
    a_position_whose_id_comes_back_is_pointed_out,
    one_publish_turns_an_operator_into_a_plant_head_in_four_apps,
    the_nearest_template_up_the_chart_applies,
    a_template_gives_no_hub_role_but_plant_head,
    a_dry_run_shows_the_difference_and_only_that_is_published,
    a_chart_that_is_not_a_tree_changes_nothing,
    new_people_get_their_positions_roles_and_admins_hear_of_those_left_out,
    a_chart_that_may_have_been_cut_short_needs_a_preview,
    a_leaver_in_the_chart_stays_out_and_another_organisation_sees_none_of_it,
    a_google_account_inherits_only_while_it_is_vouched_for,
    work_is_held_if_its_author_left_the_plant_since_and_flows_after_a_promotion,
    a_restore_does_not_bring_back_a_role_that_a_later_chart_took,
);
