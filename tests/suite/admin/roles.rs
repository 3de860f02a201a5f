//! What each hub role may do.

use std::collections::BTreeSet;

use super::*;

/// Who, besides Owners and IT admins, may call each admin route.
const ROUTES: &[(&[&str], &[&str])] = &[
    (
        &[HEAD_NORTH, APP_ADMIN, AUDITOR, APPROVERS[0], APPROVERS[1]],
        &[
            "get /me",
            "get /dashboard",
            "get /organisation",
            "get /notices",
            "get /requests",
            "get /requests/{id}",
            "post /requests/{id}/approve",
            "post /requests/{id}/reject",
            "post /requests/{id}/withdraw",
        ],
    ),
    (
        &[HEAD_NORTH, APP_ADMIN],
        &[
            "get /grants",
            "post /grants",
            "post /grants/{id}/revoke",
            "post /users/{id}/grants",
            "post /users/{id}/overrides",
            "post /users/{id}/exclusions/{exclusion}/lift",
        ],
    ),
    (
        &[HEAD_NORTH],
        &[
            "get /plants",
            "post /users/{id}/transfer",
            "post /enrollments",
            "get /enrollments/{id}",
            "get /devices",
            "get /devices/{id}",
            "post /devices/{id}/revoke",
            "post /devices/{id}/extend-upload",
            "get /quarantine",
            "get /quarantine/{id}",
            "post /quarantine/decisions",
            "post /quarantine/{id}/release",
            "post /quarantine/{id}/discard",
            "get /quarantine/{id}/attachments/{sha256}",
        ],
    ),
    (
        &[APP_ADMIN],
        &[
            "get /apps",
            "get /apps/{app}",
            "put /apps/{app}",
            "post /apps/{app}/secret",
            "get /apps/{app}/service-tokens",
            "post /apps/{app}/service-tokens",
            "post /apps/{app}/service-tokens/{id}/revoke",
            "get /api-tokens",
            "post /api-tokens",
            "get /api-tokens/{id}",
            "post /api-tokens/{id}/agreement",
            "post /api-tokens/{id}/collect",
            "post /api-tokens/{id}/resume",
            "post /api-tokens/{id}/revoke",
            "get /apps/{app}/webhooks",
            "post /apps/{app}/webhooks",
            "delete /apps/{app}/webhooks/{id}",
            "get /apps/{app}/webhooks/{id}/deliveries",
            "post /apps/{app}/webhooks/{id}/test",
            "post /apps/{app}/webhooks/{id}/replay",
            "get /presets",
            "post /apps/{app}/presets",
            "get /apps/{app}/policies",
            "put /apps/{app}/policies",
            "post /apps/{app}/policies/dry-run",
            "post /reviews",
            "post /reviews/{id}/findings",
            "post /reviews/{id}/sign-off",
        ],
    ),
    // Each app says which of them may read its records.
    (
        &[HEAD_NORTH, APP_ADMIN, AUDITOR],
        &[
            "get /captures",
            "get /captures/export",
            "get /captures/{id}",
            "get /captures/{id}/attachments/{sha256}",
            "post /captures/{id}/review",
            "post /captures/{id}/amend",
        ],
    ),
    (&[APP_ADMIN, AUDITOR], &["get /reviews", "get /reviews/{id}", "get /reviews/{id}/items"]),
    (
        &[AUDITOR],
        &[
            "get /audit",
            "get /audit/export",
            "get /audit/feed",
            "get /audit/checkpoint",
            "get /matrix",
            "get /users/{id}/access",
            "get /positions",
            "get /positions/{id}",
            "get /groups",
            "get /templates",
            "get /governance",
            "get /security",
            "get /governance/conflicts",
        ],
    ),
    (
        &[],
        &[
            "get /users",
            "post /users",
            "get /users/{id}",
            "get /users/{id}/grants",
            "get /users/{id}/sign-ins",
            "patch /users/{id}",
            "post /users/{id}/merge",
            "post /templates/preview",
            "post /reviews/{id}/cancel",
            "delete /plants/{plant}",
            "post /users/{id}/disable",
            "post /users/{id}/enable",
            "post /users/{id}/sign-out",
            "post /users/{id}/identity",
            "post /users/{id}/provider",
            "get /users/{id}/attributes",
            "post /users/{id}/attributes",
            "post /imports/users",
            "post /chart",
            "put /templates",
            "put /governance",
            "put /security",
            "put /organisation",
            "post /users/{id}/invite",
            "get /unsent-mail",
            "post /users/{id}/recover",
            "get /offers",
            "post /offers",
            "post /offers/{app}/{org}/accept",
            "post /offers/{app}/{org}/end",
            "post /plants",
            "put /plants/{plant}",
            "get /terms",
            "post /terms",
            "get /terms/{type}/{version}",
        ],
    ),
];

async fn give_role(hub: &TestHub, email: &str, role: &str) {
    hub.grants(email, json!({ "app": "console", "role": role })).await.ok();
}

async fn every_admin_route_answers_every_role_as_the_table_says(db: Db) {
    let hub = staffed(db).await;
    let description = || get(hub.at("/api/v1/openapi.json"));
    description().send().await.refused(401, "authentication_required");
    let document = description().bearer(&console_token(&hub, AUDITOR).await).send().await.ok();
    let paths = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter_map(|(path, item)| Some((path.strip_prefix("/api/v1/admin")?, item)));
    let described: BTreeSet<String> = paths
        .flat_map(|(path, item)| {
            item.as_object().unwrap().keys().map(move |method| format!("{method} {path}"))
        })
        .collect();
    assert_eq!(
        described,
        ROUTES.iter().flat_map(|(_, routes)| routes.iter().map(ToString::to_string)).collect()
    );

    let portal_token = text(&hub.sign_in("portal", IT, None).await["access_token"]);
    for (allowed, route) in
        ROUTES.iter().flat_map(|(allowed, routes)| routes.iter().map(move |route| (allowed, route)))
    {
        let (method, path) = route.split_once(' ').unwrap();
        let method: Method = method.to_uppercase().parse().unwrap();
        let path = path
            .replace("{id}", NOBODY)
            .replace("{app}", "portal")
            .replace("{version}", "1")
            .replace(['{', '}'], "");
        for who in [IT, IT_ADMIN, HEAD_NORTH, APP_ADMIN, AUDITOR, APPROVERS[0], APPROVERS[1]] {
            let status = hub.admin(who, method.clone(), &path, Value::Null).await.status;
            let may = who == IT || (who == IT_ADMIN && *route != "put /security") || allowed.contains(&who);
            assert!(
                status < 500 && status != 401 && (status == 403) != may,
                "{who} got {status} from {route}"
            );
        }
        let bare = || call(method.clone(), hub.at(&format!("/api/v1/admin{path}")));
        bare().send().await.refused(401, "authentication_required");
        bare().bearer(&portal_token).send().await.refused(401, "invalid_token");
        bare().bearer(&hub.service_token("portal")).send().await.refused(401, "invalid_token");
    }
}

async fn nobody_grants_above_their_level_or_beyond_their_reach(db: Db) {
    let hub = staffed(db).await;
    hub.set_app("other", json!({})).await.ok();
    let console = |role: &str| json!({ "app": "console", "role": role });
    let operator = |plant: &str| json!({ "app": "field", "role": "operator", "plant": plant });
    let cases: [(Value, &[&str]); 9] = [
        (console("owner"), &[]),
        (console("secret_approver"), &[]),
        (console("it_admin"), &[IT_ADMIN]),
        (json!({ "app": "console", "role": "plant_head", "plant": "north" }), &[IT_ADMIN]),
        (json!({ "app": "console", "role": "app_admin", "for_app": "portal" }), &[IT_ADMIN]),
        (operator("north"), &[IT_ADMIN, HEAD_NORTH]),
        (operator("south"), &[IT_ADMIN]),
        (json!({ "app": "portal", "role": "member", "plant": "north" }), &[IT_ADMIN, APP_ADMIN]),
        (json!({ "app": "other", "role": "member" }), &[IT_ADMIN]),
    ];
    for (number, (grant, allowed)) in cases.into_iter().enumerate() {
        let admission = with(grant.clone(), json!({ "email": format!("new{number}@example.com") }));
        for who in [IT_ADMIN, HEAD_NORTH, APP_ADMIN] {
            let given = hub.post(IT, "/grants", admission.clone()).await.ok();
            let replies = [
                hub.post(who, "/grants", admission.clone()).await,
                hub.post(who, &format!("/users/{}/grants", text(&given["person"]["id"])), grant.clone())
                    .await,
                hub.post(who, &format!("/grants/{}/revoke", text(&given["id"])), json!({})).await,
            ];
            let expected = if allowed.contains(&who) { [201, 200, 200] } else { [403; 3] };
            assert_eq!(replies.map(|reply| reply.status), expected, "{who} with {grant}");
        }
    }
    hub.post(HEAD_NORTH, "/grants", with(operator("south"), json!({ "email": "stranger@example.com" })))
        .await
        .refused(403, "insufficient_permissions");
    assert!(hub.list(IT, "/users?email=stranger@example.com").await.is_empty());
    assert_eq!(column(&hub.list(HEAD_NORTH, "/grants").await, "/plant"), ["north"; 3]);
}

async fn an_app_admin_runs_their_own_app_and_not_its_safeguards(db: Db) {
    let hub = staffed(db).await;
    let apps = hub.list(APP_ADMIN, "/apps").await;
    assert_eq!(column(&apps, "/id"), ["portal"]);
    let put = async |app: &str, changes: Value| {
        hub.admin(APP_ADMIN, Method::PUT, &format!("/apps/{app}"), with(apps[0]["rules"].clone(), changes))
            .await
    };
    put("portal", json!({ "name": "Staff portal" })).await.ok();
    for (app, changes) in [
        ("portal", json!({ "tier": "public" })),
        ("portal", json!({ "providers": ["google"] })),
        ("vault", json!({})),
        ("new", json!({})),
    ] {
        put(app, changes).await.refused(403, "insufficient_permissions");
    }
    for path in ["/apps/vault/secret", "/apps/field/service-tokens"] {
        hub.post(APP_ADMIN, path, Value::Null).await.refused(404, "not_found");
    }
}

async fn a_console_token_follows_the_current_role(db: Db) {
    let hub = TestHub::start(db).await;
    let tokens = hub.sign_in("console", HEAD_NORTH, None).await;
    let ask =
        async |token: &str| get(hub.at("/api/v1/admin/devices")).bearer(&text(&tokens[token])).send().await;
    ask("access_token").await.ok();
    ask("id_token").await.refused(401, "invalid_token");
    hub.grants(HEAD_NORTH, json!({ "action": "replace", "app": "console", "role": "auditor" })).await.ok();
    ask("access_token").await.refused(403, "insufficient_permissions");
    hub.disable(HEAD_NORTH).await;
    ask("access_token").await.refused(401, "invalid_token");
    hub.world.pass(15 * MINUTE);
    ask("access_token").await.refused(401, "token_expired");
}

async fn only_an_owner_makes_or_removes_one_and_never_the_last(db: Db) {
    let hub = TestHub::start(db).await;
    let (owner, admin, reason) = (hub.user_id(IT).await, hub.user_id(OP1).await, json!({ "reason": "x" }));
    hub.post(IT, &format!("/users/{owner}/disable"), reason.clone()).await.refused(409, "conflict");
    hub.grants(IT, json!({ "action": "revoke", "app": "console" })).await.refused(409, "conflict");
    hub.grants(IT, json!({ "action": "replace", "app": "console", "role": "auditor" }))
        .await
        .refused(409, "conflict");

    give_role(&hub, OP1, "it_admin").await;
    give_role(&hub, OP2, "owner").await;
    // The new Owner has not shown that they can sign in.
    hub.grants(IT, json!({ "action": "revoke", "app": "console" })).await.refused(409, "conflict");
    let approver = hub.user_id(APPROVERS[0]).await;
    let unbound_owner = hub.user_id(OP2).await;
    for (path, body) in [
        (format!("/users/{admin}/grants"), json!({ "app": "console", "role": "owner" })),
        (format!("/users/{owner}/disable"), reason.clone()),
        (format!("/users/{approver}/disable"), reason.clone()),
        (format!("/users/{approver}/sign-out"), reason.clone()),
        (format!("/users/{owner}/grants"), json!({ "action": "revoke", "app": "console" })),
        (format!("/users/{unbound_owner}/identity"), json!({ "subject": format!("{NOBODY}/{NOBODY}") })),
    ] {
        hub.post(OP1, &path, body).await.refused(403, "insufficient_permissions");
    }
    assert_eq!(hub.post(OP2, &format!("/users/{owner}/disable"), reason).await.ok()["active"], false);
}

async fn a_role_in_one_organisation_does_not_draw_away_anothers_admin(db: Db) {
    let hub = TestHub::start(db).await;
    hub.post(OTHER_IT, "/grants", json!({ "email": OP1, "app": "console", "role": "owner" })).await.ok();
    hub.world.pass(MINUTE);
    give_role(&hub, OP1, "auditor").await;
    assert_eq!(hub.get(OP1, "/me").await.ok()["roles"], json!(["owner"]));
}

async fn adding_an_operator_keeps_their_end_date_and_needs_an_account_that_the_app_takes(db: Db) {
    let hub = TestHub::start(db).await;
    let (operator, end) =
        (json!({ "app": "field", "role": "operator", "plant": "north" }), json!("2040-01-01T00:00:00.000Z"));
    hub.grants(OP1, with(operator.clone(), json!({ "expires_at": end }))).await.ok();
    assert_eq!(
        hub.post(HEAD_NORTH, "/grants", with(operator.clone(), json!({ "email": OP1 }))).await.ok()["expires_at"],
        end
    );
    let refused = hub
        .post(
            HEAD_NORTH,
            "/grants",
            with(operator, json!({ "email": "new@example.org", "provider": "google" })),
        )
        .await;
    assert!(refused.refused(400, "invalid_request").contains("does not take"));
    assert!(hub.list(IT, "/users?email=new@example.org").await.is_empty());
}

on_both!(
    a_role_in_one_organisation_does_not_draw_away_anothers_admin,
    adding_an_operator_keeps_their_end_date_and_needs_an_account_that_the_app_takes,
    every_admin_route_answers_every_role_as_the_table_says,
    nobody_grants_above_their_level_or_beyond_their_reach,
    an_app_admin_runs_their_own_app_and_not_its_safeguards,
    a_console_token_follows_the_current_role,
    only_an_owner_makes_or_removes_one_and_never_the_last,
);
