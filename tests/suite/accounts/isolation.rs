//! The second organisation's Owner tries every route, page, feed and export with the first one's ids. The two share
//! apps and a plant's id, which is where a query that forgot the organisation would show.
//!
//! The routes come from the OpenAPI document and the pages from the console's source, so a new one is walked too.

use std::collections::BTreeSet;

use fieldpass_tests::receiver::Receiver;

use super::shared_apps::{guests_phone, share};
use super::*;

/// In all that the first organisation's people wrote.
const MARK: &str = "Quartz";

struct Walk {
    hub: TestHub,
    /// The first organisation's, one of each kind.
    ids: Vec<String>,
    sha256: String,
}

impl Walk {
    async fn new(db: Db) -> Self {
        let hub = staffed(db).await;
        share(&hub).await;
        let (theirs, phone, working) =
            (guests_phone(&hub).await, Phone::ready(&hub).await, Phone::ready(&hub).await);
        for phone in [&theirs, &working] {
            phone.take_readings(1);
            phone.synced().await;
        }
        phone.take_photo(MARK.as_bytes());
        hub.revoke(phone.id()).await;
        phone.synced().await;
        let (held, person) = (hub.quarantine().await.remove(0), hub.user_id(OP1).await);
        let post = async |path: &str, body| hub.post(IT, path, body).await.ok();
        post("/chart", json!({ "positions": [{ "id": "quartz-lead", "title": MARK }], "people": [{ "email": OP1, "position": "quartz-lead" }] })).await;
        let template = json!({ "holder": "position", "holder_id": "quartz-lead", "app": "portal", "roles": [{ "role": "member" }] });
        hub.put(IT, "/templates", template).await.ok();
        hub.publish_terms(MARK).await;
        post("/plants", json!({ "id": "quartz", "name": MARK })).await;
        post(
            &format!("/users/{person}/overrides"),
            json!({ "operation": "remove", "app": "portal", "reason": MARK, "expires_at": hub.world.after(DAY) }),
        )
        .await;
        let group = json!({ "displayName": MARK, "members": [{ "value": person }] });
        let made = [
            held.clone(),
            hub.list(IT, "/captures").await.remove(0),
            post(
                "/apps/field/webhooks",
                json!({ "url": Receiver::start().await.url, "types": ["webhook.test"] }),
            )
            .await,
            super::post(hub.at("/scim/v2/Groups")).bearer(&hub.scim_token()).json(&group).send().await.ok(),
            hub.grants(OP1, json!({ "app": "vault", "role": "member", "reason": MARK })).await.ok(),
            post("/reviews", json!({ "app": "portal" })).await,
            post("/enrollments", json!({ "app": "field", "plant": "north", "label": MARK })).await,
            post("/apps/portal/service-tokens", Value::Null).await,
            hub.list(IT, "/api-tokens").await.remove(0),
            hub.list(IT, &format!("/users/{}/grants", hub.user_id(OP2).await)).await.remove(0),
        ];
        let mut ids = vec![person, working.id().to_string(), "quartz-lead".into()];
        ids.extend(
            made.iter()
                .map(|made| text(&made["id"]))
                .chain(hub.sql("SELECT id FROM exclusions").await.unwrap()),
        );
        Self { sha256: text(&held["attachments"][0]["sha256"]), hub, ids }
    }

    /// All that the first organisation has.
    async fn state(&self) -> Vec<Value> {
        let lists = [
            "users",
            "devices",
            "quarantine",
            "captures",
            "apps",
            "plants",
            "terms",
            "positions",
            "templates?app=portal",
            "groups",
            "requests",
            "reviews",
            "matrix",
            "audit",
        ];
        let mut state = Vec::new();
        for list in lists {
            // An audit entry gets its hash a moment after it is written.
            state.extend(
                self.hub
                    .list(IT, &format!("/{list}"))
                    .await
                    .into_iter()
                    .map(|item| with(item, json!({ "hash": null }))),
            );
        }
        state.extend(
            self.hub
                .list(IT, "/api-tokens")
                .await
                .iter()
                .map(|token| json!([token["stage"], token["revoked_at"]])),
        );
        state
    }

    /// An answer may repeat an id that was sent, and must have no other.
    #[track_caller]
    fn shows_nothing(&self, asked: &str, reply: &Reply) {
        let said = reply.text().replace("name@example.com", "");
        let secrets = self.ids.iter().map(String::as_str).filter(|id| !asked.contains(id)).chain([
            MARK,
            "@example.com",
            "@example.org",
            "Test phone",
        ]);
        for secret in secrets {
            assert!(reply.status < 500 && !said.contains(secret), "{asked} showed {secret}: {said}");
        }
    }

    fn fill(&self, path: &str, app: &str, id: &str) -> String {
        let known = [
            ("app", app),
            ("sha256", &self.sha256),
            ("plant", "quartz"),
            ("type", "tnc"),
            ("kind", "tnc"),
            ("version", "2"),
        ];
        let part = |part: &str| match part.strip_prefix('{').and_then(|name| name.strip_suffix('}')) {
            Some(name) => known.iter().find(|known| known.0 == name).map_or(id, |known| known.1).to_owned(),
            None => part.into(),
        };
        path.split('/').map(part).collect::<Vec<_>>().join("/")
    }
}

/// One of these suits each route that takes a body.
fn bodies() -> Vec<Value> {
    vec![
        json!({ "reason": "walked" }),
        json!({}),
        json!({ "name": "Walked" }),
        json!({ "subject": "walked" }),
        json!({ "provider": "google", "reason": "walked" }),
        json!({ "app": "portal", "role": "member" }),
        json!({ "operation": "remove", "app": "portal", "reason": "walked", "expires_at": "2031-04-01T00:00:00Z" }),
        json!({ "remark": "walked" }),
        json!({ "duplicate": NOBODY, "reason": "walked" }),
        json!({ "from": "quartz", "to": "north" }),
        json!({ "name": "Walked", "roles": { "member": [] } }),
        json!({ "preset": "generic" }),
        json!({ "state": "approved" }),
        json!({ "payload": 1, "reason": "walked" }),
        json!({ "url": "https://hooks.example/walked" }),
        json!({ "text": "" }),
        json!({ "question": { "user": NOBODY, "action": "read" } }),
        json!({ "items": [1], "finding": "revoke" }),
        json!({ "reference": "walked", "party": "walked", "signed_at": "2031-01-01T00:00:00Z" }),
    ]
}

async fn no_admin_route_tells_anothers_id_from_an_unknown_one(db: Db) {
    let walk = Walk::new(db).await;
    let (hub, before) = (&walk.hub, walk.state().await);
    let document =
        get(hub.at("/api/v1/openapi.json")).bearer(&console_token(hub, OTHER_IT).await).send().await.ok();
    let paths = document["paths"]
        .as_object()
        .unwrap()
        .iter()
        .filter_map(|(path, item)| Some((path.strip_prefix("/api/v1/admin")?, item)));
    let routes = paths.flat_map(|(path, item)| {
        item.as_object().unwrap().iter().map(move |(method, operation)| (path, method, operation))
    });
    let (mut walked, mut unsuited) = (0, Vec::new());
    for (path, method, operation) in routes {
        let method: Method = method.to_uppercase().parse().unwrap();
        let ask = async |path: &str, body: &Value| {
            let reply = hub.admin(OTHER_IT, method.clone(), path, body.clone()).await;
            walk.shows_nothing(path, &reply);
            reply
        };
        if path.contains('{') {
            let mut suited = None;
            for body in bodies() {
                let reply = ask(&walk.fill(path, "portal", NOBODY), &body).await;
                if reply.status != 400 {
                    suited = Some((body, reply.status));
                    break;
                }
            }
            let Some((body, 404 | 409)) = suited else {
                unsuited.push(format!("{method} {path}: {suited:?}"));
                continue;
            };
            for id in walk.ids.iter().filter(|id| id.len() == NOBODY.len() || path.starts_with("/positions"))
            {
                let (unknown, anothers) = (
                    ask(&walk.fill(path, "vault", NOBODY), &body).await,
                    ask(&walk.fill(path, "vault", id), &body).await,
                );
                assert_eq!(anothers.text().replace(id, NOBODY), unknown.text(), "{method} {path}");
                walked += 1;
            }
        } else if method == Method::GET {
            let names = operation["parameters"]
                .as_array()
                .into_iter()
                .flatten()
                .map(|parameter| text(&parameter["name"]));
            // An export is itself logged, with its filter, so what it is asked for would come back later.
            let values = walk
                .ids
                .iter()
                .map(String::as_str)
                .filter(|_| !path.ends_with("export"))
                .chain(["portal", "field", "north", "op1"]);
            for name in names.filter(|name| name != "wait").chain(["".into()]) {
                for value in values.clone() {
                    ask(&format!("{path}?{name}={value}").replace(&format!("?={value}"), ""), &Value::Null)
                        .await;
                    walked += 1;
                }
            }
        }
    }
    assert!(unsuited.is_empty() && walked > 1000, "{walked} {unsuited:#?}");

    let (held, group) = (&walk.ids[3], &walk.ids[4]);
    let template =
        |holder, id: &str| json!({ "holder": holder, "holder_id": id, "app": "portal", "roles": [] });
    for (method, path, body) in [
        (Method::POST, "/quarantine/decisions", json!({ "ids": [held], "decision": "release" })),
        (Method::POST, "/enrollments", json!({ "app": "field", "plant": "quartz", "label": "Walked" })),
        (Method::POST, "/grants", json!({ "email": OTHER_IT, "app": "vault", "role": "member" })),
        (
            Method::POST,
            "/grants",
            json!({ "email": OTHER_IT, "app": "field", "role": "operator", "plant": "quartz" }),
        ),
        (Method::POST, "/reviews", json!({ "app": "vault" })),
        (Method::POST, "/offers", json!({ "app": "vault", "org": NOBODY })),
        (
            Method::POST,
            "/api-tokens",
            json!({ "app": "vault", "name": "Walked", "abilities": ["reports:read"], "expires_at": hub.world.after(DAY) }),
        ),
        (Method::PUT, "/templates", template("group", group)),
        (Method::PUT, "/templates", template("position", "quartz-lead")),
    ] {
        let reply = hub.admin(OTHER_IT, method, path, body.clone()).await;
        walk.shows_nothing(&body.to_string(), &reply);
        assert!(reply.status >= 400 && !reply.text().contains("field `"), "{path} {body}: {}", reply.text());
    }
    // What they may do in a shared app reaches their own people alone.
    let review = hub.post(OTHER_IT, "/reviews", json!({ "app": "portal" })).await.ok();
    walk.shows_nothing(
        "a review",
        &hub.get(OTHER_IT, &format!("/reviews/{}/items", text(&review["id"]))).await,
    );
    assert_eq!(walk.state().await, before);
}

async fn no_page_or_form_shows_or_changes_anothers(db: Db) {
    let walk = Walk::new(db).await;
    let (hub, before, mut browser) = (&walk.hub, walk.state().await, Browser::default());
    let home = browser.open_as(OTHER_IT, &hub.at("/console")).await.page().text();
    let secret = between(&home, "name=\"secret\" value=\"", "\"").unwrap();
    let source = |module: &str| {
        std::fs::read_to_string(format!("../server/src/fronts/console/pages/{module}.rs")).unwrap()
    };
    let (routes, mut walked) = (source("mod"), 0);
    for route in routes
        .lines()
        .filter_map(|line| line.trim().strip_prefix(".route(\""))
        .filter(|route| !route.contains("sign-out"))
    {
        let path = route.split('"').next().unwrap();
        let handlers = between(route, "post(", "::").map(|module| source(&module)).unwrap_or_default();
        let arms = handlers
            .lines()
            .filter_map(|line| line.trim().split_once(" =>"))
            .flat_map(|(pattern, _)| pattern.split('"').skip(1).step_by(2));
        let actions: BTreeSet<&str> = arms.chain(Some("").filter(|_| route.contains("post("))).collect();
        for (id, app) in walk.ids.iter().zip(["portal", "field", "vault"].into_iter().cycle()) {
            let names = [
                "id",
                "person_id",
                "user_id",
                "actor_id",
                "device_id",
                "grant",
                "token",
                "exclusion",
                "capture",
                "link",
                "parent",
            ];
            let named = names.iter().map(|name| (name.to_string(), id.clone()));
            let filled = hub.at(&walk.fill(path, app, id));
            let query = if path.ends_with("export") {
                String::new()
            } else {
                format!("id={id}&person_id={id}&link={id}")
            };
            for url in
                [filled.clone(), format!("{filled}?{query}"), format!("{filled}?q=op&app={app}&plant=north")]
            {
                walk.shows_nothing(&url, &browser.send(&url.parse().unwrap(), get(&url)).await);
                walked += 1;
            }
            for action in &actions {
                let fields: Vec<_> = named
                    .clone()
                    .chain(pairs(
                        &json!({ "secret": secret, "do": action, "reason": "walked", "remark": "walked" }),
                    ))
                    .collect();
                walk.shows_nothing(
                    &format!("{filled} {action} {id}"),
                    &browser.send(&filled.parse().unwrap(), post(&filled).form(&fields)).await,
                );
                walked += 1;
            }
        }
    }
    for path in ["/me", "/me/access?app=portal", "/me/access?app=vault"] {
        walk.shows_nothing(path, browser.open(&hub.at(path)).await.page());
    }
    assert!(walked > 1500, "{walked}");
    assert_eq!(walk.state().await, before);
}

async fn no_token_for_programs_reaches_anothers(db: Db) {
    let walk = Walk::new(db).await;
    let (hub, org) = (&walk.hub, org_of(&walk.hub, IT).await);
    let rules = json!({ "name": "Theirs", "roles": { "member": ["read"] }, "chains": { "parts": [{ "from": 0, "roles": ["member"] }] } });
    hub.put(OTHER_IT, "/apps/theirs", rules).await.ok();
    let service = text(&hub.post(OTHER_IT, "/apps/theirs/service-tokens", Value::Null).await.ok()["token"]);
    hub.post(
        OTHER_IT,
        "/grants",
        json!({ "email": "approver@example.net", "app": "console", "role": "confidential_approver" }),
    )
    .await
    .ok();
    let asked = hub.post(OTHER_IT, "/api-tokens", json!({ "app": "console", "name": "HR", "abilities": ["users:write"], "expires_at": hub.world.after(DAY) })).await.ok();
    hub.approve("approver@example.net", &json!({ "id": asked["request"] })).await.ok();
    let api = text(
        &hub.post(OTHER_IT, &format!("/api-tokens/{}/collect", text(&asked["id"])), Value::Null).await.ok()["token"],
    );
    let operator = hub.sign_in("portal", OP2, None).await;
    let guest = text(&hub.sign_in("portal", super::shared_apps::GUEST, None).await["access_token"]);
    let (before, person, group, request) = (walk.state().await, &walk.ids[0], &walk.ids[4], &walk.ids[5]);

    let off = json!({ "Operations": [{ "op": "replace", "path": "active", "value": false }] });
    for (token, route, body, status) in [
        (&service, "GET /api/v1/apps/field/captures".into(), Value::Null, 403),
        (&service, format!("GET /api/v1/apps/theirs/captures?org={org}"), Value::Null, 404),
        (&service, "GET /api/v1/apps/theirs/captures".into(), Value::Null, 200),
        (&service, "GET /api/v1/revocations".into(), Value::Null, 200),
        (
            &service,
            format!("GET /api/v1/apps/theirs/captures/{}/attachments/{}", walk.ids[3], walk.sha256),
            Value::Null,
            404,
        ),
        (&service, format!("GET /api/v1/apps/theirs/requests/{request}"), Value::Null, 404),
        (
            &service,
            "POST /api/v1/apps/theirs/requests".into(),
            json!({ "chain": "parts", "requester": person, "summary": "Walked" }),
            400,
        ),
        (
            &service,
            "POST /api/v1/apps/theirs/decisions".into(),
            json!({ "user": person, "action": "read" }),
            400,
        ),
        (
            &service,
            "POST /api/v1/apps/theirs/events".into(),
            json!({ "event": "walked", "actor_id": person }),
            400,
        ),
        (
            &service,
            "PUT /api/v1/apps/theirs/collections/c/k".into(),
            json!({ "body": 1, "operator": person }),
            400,
        ),
        (&service, "POST /api/v1/tokens/validate".into(), json!({ "token": operator["access_token"] }), 200),
        (&guest, "GET /api/v1/me/requests".into(), Value::Null, 200),
        (&guest, format!("POST /api/v1/me/requests/{request}/approve"), json!({}), 404),
        (&api, "GET /scim/v2/Users".into(), Value::Null, 200),
        (&api, "GET /scim/v2/Groups".into(), Value::Null, 200),
        (&api, format!("GET /scim/v2/Users?filter=id%20eq%20%22{person}%22"), Value::Null, 200),
        (&api, format!("GET /scim/v2/Users/{person}"), Value::Null, 404),
        (&api, format!("PATCH /scim/v2/Users/{person}"), off, 404),
        (&api, format!("DELETE /scim/v2/Users/{person}"), Value::Null, 404),
        (&api, format!("GET /scim/v2/Groups/{group}"), Value::Null, 404),
        (&api, format!("DELETE /scim/v2/Groups/{group}"), Value::Null, 404),
        (
            &api,
            "POST /scim/v2/Groups".into(),
            json!({ "displayName": "Walked", "members": [{ "value": person }] }),
            400,
        ),
    ] {
        let (method, path): (&str, &str) = route.split_once(' ').unwrap();
        let request = call(method.parse().unwrap(), hub.at(path)).bearer(token);
        let reply = if body.is_null() { request } else { request.json(&body) }.send().await;
        walk.shows_nothing(&format!("{route} {body}"), &reply);
        assert!(
            reply.status == status && !reply.text().contains("no such route"),
            "{route}: {} {}",
            reply.status,
            reply.text()
        );
    }
    assert_eq!(walk.state().await, before);
}

on_both!(
    no_admin_route_tells_anothers_id_from_an_unknown_one,
    no_page_or_form_shows_or_changes_anothers,
    no_token_for_programs_reaches_anothers
);
