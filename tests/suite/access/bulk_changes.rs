//! Charts, imports and other changes to many people are written in steps, and seen all at once.

use fieldpass_tests::database::has_postgres;

use super::*;

const NEW_PEOPLE: usize = 300;

fn new_address(number: usize) -> String {
    format!("new{number}@example.com")
}

fn with_new_people(mut chart: Value) -> Value {
    let new = (0..NEW_PEOPLE).map(|number| json!({ "email": new_address(number), "position": "crew-north" }));
    chart["people"].as_array_mut().unwrap().extend(new);
    chart
}

async fn import(hub: &Site, token: &str, rows: impl Iterator<Item = String>) -> Reply {
    let file = format!("email,app,role,plant,expires_at\n{}", rows.map(|row| row + "\n").collect::<String>());
    post(hub.at("/api/v1/admin/imports/users")).bearer(token).body(file).send().await
}

fn new_rows(app_and_role: &str) -> impl Iterator<Item = String> {
    (0..NEW_PEOPLE).map(move |number| format!("{},{app_and_role},,", new_address(number)))
}

/// Makes the database refuse the updates of `table` that meet `condition`, as if the node had died there.
async fn fail_updates(hub: &TestHub, table: &str, condition: &str) {
    let trigger = match hub.db {
        Db::Sqlite => format!(
            "CREATE TRIGGER fault BEFORE UPDATE ON {table} WHEN {condition} BEGIN SELECT RAISE(ABORT, 'planted'); END"
        ),
        Db::Postgres(_) => format!(
            "CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE EXCEPTION ''planted''; END';
             CREATE TRIGGER fault BEFORE UPDATE ON {table} FOR EACH ROW WHEN ({condition}) EXECUTE FUNCTION fault()"
        ),
    };
    hub.sql(&trigger).await.unwrap();
}

/// Leaves a change switched, with nobody settled. Settling begins with those who are signed in, such as `email`.
async fn fail_to_settle(hub: &TestHub, email: &str) {
    hub.sign_in("portal", email, None).await;
    let condition =
        format!("OLD.email = '{email}' AND OLD.changed_in IS NOT NULL AND NEW.changed_in IS NULL");
    fail_updates(hub, "users", &condition).await;
}

/// Ends the fault, and waits for the hub to finish the change by itself.
async fn recover(hub: &TestHub) {
    let drop = if hub.db.url().is_some() { "DROP FUNCTION fault CASCADE" } else { "DROP TRIGGER fault" };
    hub.sql(drop).await.unwrap();
    eventually("the change to be finished", async || (hub.count("bulk_changes").await == 0).then_some(()))
        .await;
    for leftovers in ["users WHERE changed_in IS NOT NULL", "positions WHERE removed_in IS NOT NULL"] {
        assert_eq!(hub.count(leftovers).await, 0, "{leftovers}");
    }
    assert_eq!(hub.count("grants WHERE added_in IS NOT NULL OR changed_in IS NOT NULL").await, 0);
}

async fn everything_shown(hub: &Site) -> Vec<Vec<Value>> {
    let mut lists = Vec::new();
    for list in ["/users", "/grants", "/positions", "/grants?app=work&inherited=true"] {
        let mut items = hub.list(IT, list).await;
        items.iter_mut().for_each(|item| item["last_sign_in_at"] = Value::Null);
        lists.push(items);
    }
    lists
}

/// `OP1` moves south, `OP_SOUTH` loses their position, and the north crew is renamed.
fn reorganised() -> Value {
    let mut chart = with_new_people(moved(OP1, Some("crew-south")));
    chart["people"].as_array_mut().unwrap().retain(|person| person["email"] != OP_SOUTH);
    chart["positions"][2]["title"] = "Fitter, North".into();
    chart
}

async fn a_chart_that_is_cut_off_before_its_switch_is_never_seen_and_can_be_sent_again(db: Db) {
    let hub = charted(db).await;
    let before = everything_shown(&hub).await;
    let people = hub.count("users").await;
    fail_updates(&hub, "bulk_changes", "TRUE").await;
    hub.post(IT, "/chart", reorganised()).await.refused(503, "unavailable");

    assert_eq!(hub.count("users").await, people + NEW_PEOPLE, "the rows are staged");
    assert_eq!(everything_shown(&hub).await, before);
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north"]);
    assert!(hub.list(IT, &format!("/users?email={}", new_address(0))).await.is_empty());

    recover(&hub).await;
    assert_eq!((hub.count("users").await, everything_shown(&hub).await), (people, before));
    assert_eq!(publish(&hub, reorganised()).await["summary"]["people_added"], NEW_PEOPLE);
}

async fn a_chart_is_seen_whole_from_its_switch_and_is_settled_after_a_crash(db: Db) {
    let hub = charted(db).await;
    let moving = hub.sign_in("work", OP1, None).await;
    let leaving = hub.sign_in("work", OP_SOUTH, None).await;
    let registered = hub.count("audit WHERE event = 'user.created'").await;
    fail_to_settle(&hub, OP1).await;
    publish(&hub, reorganised()).await;

    assert_eq!(hub.count("users WHERE changed_in IS NOT NULL").await, NEW_PEOPLE + 2, "nobody is settled");
    assert_eq!(roles_of(&hub, OP1, "work").await, ["viewer"]);
    assert_eq!(roles_of(&hub, &new_address(NEW_PEOPLE - 1), "work").await, ["fitter@north"]);
    assert_eq!(claims(&hub.sign_in("work", &new_address(7), None).await)["role"], "fitter");
    hub.refresh("work", None, &leaving).await.refused(400, "no_grant");
    let crew = hub.get(IT, "/positions/crew-north").await.ok();
    assert_eq!((&crew["title"], crew["people"].as_array().unwrap().len()), (&json!("Fitter, North"), 100));
    let at_the_switch = everything_shown(&hub).await;

    recover(&hub).await;
    assert_eq!(everything_shown(&hub).await, at_the_switch);
    assert_eq!(hub.count("audit WHERE event = 'user.created'").await, registered + NEW_PEOPLE);
    let told =
        |tokens: &Value| format!("revocations WHERE sid = '{}' AND kind = ", text(&claims(tokens)["sid"]));
    assert_eq!(hub.count(&(told(&moving) + "'stale'")).await, 1);
    assert_eq!(hub.count(&(told(&leaving) + "'ended'")).await, 1);
}

async fn duties_are_kept_apart_before_a_person_is_settled(db: Db) {
    let hub = charted(db).await;
    let roles = ["fitter", "payer"].map(|role| json!({ "app": "work", "role": role }));
    hub.put(IT, "/governance", json!({ "separations": [{ "name": "Four eyes", "roles": roles }] }))
        .await
        .ok();
    hub.grants(OP2, json!({ "app": "work", "role": "payer" })).await.ok();
    fail_to_settle(&hub, OP2).await;
    publish(&hub, moved(OP2, Some("crew-north"))).await;

    assert_eq!(hub.count("exclusions").await, 0);
    assert_eq!(claims(&hub.sign_in("work", OP2, None).await)["roles"], json!(["payer"]));
    assert_eq!(hub.list(IT, "/grants?app=work&inherited=true&q=op2").await, [] as [Value; 0]);
    recover(&hub).await;
    assert_eq!((hub.count("exclusions").await, roles_of(&hub, OP2, "work").await), (1, vec!["payer".into()]));
}

async fn a_person_is_settled_before_another_change_to_their_access(db: Db) {
    let hub = charted(db).await;
    let leaving = hub.sign_in("work", OP_SOUTH, None).await;
    fail_to_settle(&hub, OP1).await;
    publish(&hub, reorganised()).await;

    // Without the chart's ending of it, this new role would bring the old sign-in back to life.
    hub.grants(OP_SOUTH, json!({ "app": "work", "role": "buyer" })).await.ok();
    hub.refresh("work", None, &leaving).await.refused(400, "sign_in_ended");
    recover(&hub).await;
    let lost = format!("audit WHERE user_email = '{OP_SOUTH}' AND details LIKE '%\"lost\":[\"viewer%'");
    assert_eq!(hub.count(&lost).await, 1);
}

async fn an_import_is_hidden_before_its_switch_and_whole_after_it(db: Db) {
    let hub = charted(db).await;
    let token = console_token(&hub, IT).await;
    hub.grants(OP1, json!({ "app": "work", "role": "buyer", "expires_at": "2040-01-31T00:00:00Z" }))
        .await
        .ok();
    let rows = || std::iter::once(format!("{OP1},work,buyer,,2041-01-31")).chain(new_rows("work,buyer"));
    let before = everything_shown(&hub).await;

    fail_updates(&hub, "bulk_changes", "NEW.stage = 'switched'").await;
    import(&hub, &token, rows()).await.refused(503, "unavailable");
    recover(&hub).await;
    assert_eq!(everything_shown(&hub).await, before);

    fail_to_settle(&hub, OP1).await;
    import(&hub, &token, rows()).await.ok();
    let at_the_switch = everything_shown(&hub).await;
    let buyers = hub.list(IT, "/grants?app=work").await;
    assert_eq!(
        (buyers.len(), &buyers[0]["expires_at"]),
        (NEW_PEOPLE + 1, &json!("2041-01-31T00:00:00.000Z"))
    );
    recover(&hub).await;
    assert_eq!(everything_shown(&hub).await, at_the_switch);
    assert_eq!(hub.count("audit WHERE event = 'grant.created' AND app_id = 'work'").await, NEW_PEOPLE + 2);
}

async fn a_large_request_is_approved_all_at_once_or_not_at_all(db: Db) {
    let hub = TestHub::start(db).await;
    let report = import(&hub, &console_token(&hub, IT).await, new_rows("vault,member")).await.ok();
    let request = json!({ "id": report["requests"][0] });
    let members = async || hub.list(IT, "/grants?app=vault").await;
    let before = members().await.len();

    fail_updates(&hub, "requests", "NEW.status = 'approved'").await;
    hub.approve(ICT, &request).await.refused(503, "unavailable");
    recover(&hub).await;
    assert_eq!((members().await.len(), hub.audit("request.approved").await.len()), (before, 0));

    assert_eq!(hub.approve(ICT, &request).await.ok()["status"], "approved");
    let approved = members().await.into_iter().filter(|grant| grant["request"] == request["id"]);
    assert_eq!((approved.count(), hub.audit("request.approved").await.len()), (NEW_PEOPLE, 1));
}

async fn a_template_for_many_takes_effect_for_all_of_them_at_once(db: Db) {
    let hub = charted(db).await;
    publish(&hub, with_new_people(chart())).await;
    let tokens = hub.sign_in("work", &new_address(9), None).await;
    fail_to_settle(&hub, OP1).await;
    template(&hub, "crew-north", "work", json!([])).await.ok();

    assert_eq!(hub.count("users WHERE changed_in IS NOT NULL").await, NEW_PEOPLE + 1, "nobody is settled");
    hub.refresh("work", None, &tokens).await.refused(400, "no_grant");
    recover(&hub).await;
    assert_eq!(hub.count("audit WHERE details LIKE '%\"lost\":[\"fitter%'").await, NEW_PEOPLE + 1);
    assert_eq!(hub.count("revocations WHERE app_id = 'work' AND kind = 'ended'").await, 1);

    let request = template(&hub, "crew-north", "vault", json!([{ "role": "member" }])).await.ok();
    assert_eq!(hub.approve(ICT, &request).await.ok()["status"], "approved");
    assert_eq!(hub.count("audit WHERE details LIKE '%\"gained\":[\"member in vault%'").await, NEW_PEOPLE + 1);
}

async fn many_join_and_leave_a_group_at_once_or_not_at_all(db: Db) {
    let hub = charted(db).await;
    publish(&hub, with_new_people(chart())).await;
    let scim = async |method, path: &str, body: Value| {
        call(method, hub.at(&format!("/scim/v2/Groups{path}")))
            .bearer(&hub.scim_token())
            .json(&body)
            .send()
            .await
    };
    let group = |members: &[String]| json!({ "displayName": "Buyers", "members": members.iter().map(|id| json!({ "value": id })).collect::<Value>() });
    let first = hub.user_id(OP1).await;
    let id = text(&scim(Method::POST, "", group(&[first])).await.ok()["id"]);
    let buyer = json!({ "holder": "group", "holder_id": id, "app": "work", "roles": [{ "role": "buyer" }] });
    hub.put(IT, "/templates", buyer).await.ok();
    let others = group(&column(&hub.list(IT, "/users?q=new").await, "/id"));
    let path = format!("/{id}");
    let buyers = async || {
        let held = hub.list(IT, "/grants?app=work&inherited=true").await;
        held.iter().filter(|grant| grant["role"] == "buyer").count()
    };

    fail_updates(&hub, "bulk_changes", "NEW.stage = 'switched'").await;
    assert_eq!(scim(Method::PUT, &path, others.clone()).await.status, 503);
    recover(&hub).await;
    assert_eq!((buyers().await, hub.count("group_members").await), (1, 1));

    fail_to_settle(&hub, OP1).await;
    scim(Method::PUT, &path, others).await.ok();
    assert_eq!(
        (buyers().await, roles_of(&hub, OP1, "work").await),
        (NEW_PEOPLE, vec!["fitter@north".into()])
    );
    recover(&hub).await;
    assert_eq!((buyers().await, hub.count("group_members").await), (NEW_PEOPLE, NEW_PEOPLE));

    assert_eq!(scim(Method::DELETE, &path, json!({})).await.status, 204);
    assert_eq!(hub.count("audit WHERE details LIKE '%\"lost\":[\"buyer%'").await, NEW_PEOPLE + 1);
}

async fn a_revocation_gets_in_while_a_chart_is_written(db: Db) {
    let hub = charted(db).await;
    let phone = Phone::ready(&hub).await;
    let mut chart = reorganised();
    let more =
        (NEW_PEOPLE..5000).map(|number| json!({ "email": new_address(number), "position": "crew-north" }));
    chart["people"].as_array_mut().unwrap().extend(more);
    let revoke = post(hub.at(&format!("/api/v1/admin/devices/{}/revoke", phone.id())));
    let revoke = revoke.bearer(&console_token(&hub, IT).await).json(&json!({ "reason": "lost" }));
    let revoke = async {
        let has_staged = async || (hub.count("users WHERE changed_in IS NOT NULL").await > 0).then_some(());
        eventually("the first step", has_staged).await;
        revoke.send().await.ok();
    };
    tokio::join!(publish(&hub, chart), revoke);
    let later =
        "audit WHERE event = 'user.created' AND id > (SELECT id FROM audit WHERE event = 'device.revoked')";
    assert!(hub.count(later).await > 0, "the revocation waited for the chart");
}

async fn a_large_review_is_seen_only_when_it_is_whole_and_can_be_kept_in_one_request(db: Db) {
    let hub = TestHub::start(db).await;
    let token = console_token(&hub, IT).await;
    import(&hub, &token, (0..2001).map(|number| format!("{},field,operator,north,", new_address(number))))
        .await
        .ok();
    fail_updates(&hub, "reviews", "TRUE").await;
    hub.post(IT, "/reviews", json!({ "app": "field" })).await.refused(503, "unavailable");
    let items = hub.count("review_items").await;
    assert!(items > 2001 && hub.list(IT, "/reviews").await.is_empty());

    recover(&hub).await;
    let review = hub.post(IT, "/reviews", json!({ "app": "field" })).await.ok();
    assert_eq!(review["items"], items);
    let findings = format!("/reviews/{}/findings", text(&review["id"]));
    assert_eq!(hub.post(IT, &findings, json!({ "finding": "keep" })).await.ok()["undecided"], 0);
    hub.world.pass(2 * DAY);
    hub.sweep().await;
    assert_eq!((hub.count("reviews").await, hub.count("review_items").await), (1, items));
}

on_both!(
    a_large_review_is_seen_only_when_it_is_whole_and_can_be_kept_in_one_request,
    a_revocation_gets_in_while_a_chart_is_written,
    a_template_for_many_takes_effect_for_all_of_them_at_once,
    many_join_and_leave_a_group_at_once_or_not_at_all,
    a_chart_that_is_cut_off_before_its_switch_is_never_seen_and_can_be_sent_again,
    a_chart_is_seen_whole_from_its_switch_and_is_settled_after_a_crash,
    duties_are_kept_apart_before_a_person_is_settled,
    a_person_is_settled_before_another_change_to_their_access,
    an_import_is_hidden_before_its_switch_and_whole_after_it,
    a_large_request_is_approved_all_at_once_or_not_at_all,
);

/// Imports a role for many new people and then for `OP1`. `meanwhile` gets in after the first step that stages roles.
async fn import_around(hub: &TestHub, admin: &str, meanwhile: impl Future<Output = ()>) -> Reply {
    let token = console_token(hub, admin).await;
    let pause = "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
                 CREATE TRIGGER pause AFTER INSERT ON grants EXECUTE FUNCTION pause()";
    hub.sql(pause).await.unwrap();
    let paused = hub.hold("SELECT pg_advisory_xact_lock(1)").await;
    let rows = new_rows("work,buyer").chain([format!("{OP1},work,buyer,,")]);
    let interrupt = async {
        hub.until_locked_out(1).await;
        let resume = async {
            hub.until_locked_out(2).await;
            drop(paused);
        };
        tokio::join!(meanwhile, resume);
    };
    tokio::join!(import(hub, &token, rows), interrupt).0
}

#[tokio::test]
async fn on_postgresql_someone_who_is_off_boarded_during_an_import_gets_no_role_from_it() {
    if !has_postgres() {
        return;
    }
    let hub = charted(Db::postgres().await).await;
    let person = hub.user_id(OP1).await;
    let report = import_around(&hub, IT, hub.disable(OP1)).await.ok();
    assert_eq!(report["summary"]["grants_added"], NEW_PEOPLE + 1);
    assert_eq!(hub.count(&format!("grants WHERE user_id = '{person}' AND revoked_at IS NULL")).await, 0);
    assert_eq!(hub.list(IT, "/grants?app=work").await.len(), NEW_PEOPLE);
}

#[tokio::test]
async fn on_postgresql_an_import_changes_nothing_if_its_admin_loses_their_role_meanwhile() {
    if !has_postgres() {
        return;
    }
    let hub = charted(Db::postgres().await).await;
    let people = hub.count("users").await;
    hub.grants(HEAD_NORTH, json!({ "app": "console", "role": "it_admin" })).await.ok();
    let demotion = json!({ "action": "revoke", "app": "console", "role": "it_admin" });
    let demote = async { drop(hub.grants(HEAD_NORTH, demotion).await.ok()) };
    let reply = import_around(&hub, HEAD_NORTH, demote).await;
    reply.refused(403, "insufficient_permissions");
    assert_eq!(hub.count("users").await, people);
}

#[tokio::test]
async fn on_postgresql_no_view_needs_a_sequential_scan() {
    if !has_postgres() {
        return;
    }
    let hub = TestHub::start(Db::postgres().await).await;
    let views =
        hub.sql("SELECT CAST(viewname AS TEXT) FROM pg_views WHERE schemaname = 'public'").await.unwrap();
    assert!(!views.is_empty());
    for view in views {
        let plan = hub.sql(&format!("SET enable_seqscan = off; EXPLAIN SELECT * FROM {view}")).await.unwrap();
        assert!(!plan.join("\n").contains("Seq Scan on bulk_changes"), "{view}: {plan:#?}");
    }
}

#[tokio::test]
async fn on_postgresql_a_role_that_is_given_during_an_import_is_not_given_twice() {
    if !has_postgres() {
        return;
    }
    let hub = charted(Db::postgres().await).await;
    let give = async { drop(hub.grants(OP1, json!({ "app": "work", "role": "buyer" })).await.ok()) };
    let summary = &import_around(&hub, IT, give).await.ok()["summary"];
    assert_eq!([&summary["grants_added"], &summary["unchanged"]], [NEW_PEOPLE, 1]);
    assert_eq!(roles_of(&hub, OP1, "work").await, ["fitter@north", "buyer"]);
}
