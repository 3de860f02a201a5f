//! The console's sign-in and guards, with no script. `tests/interop/console` drives its pages in Chromium.

use fieldpass_tests::browser::Stop;
use fieldpass_tests::stalled::StalledRequest;
use url::Url;

use super::*;

struct Admin {
    browser: Browser,
    console: Url,
}

impl Admin {
    async fn arriving(hub: &Site, who: &str, page: &str) -> (Self, Stop) {
        let mut admin = Self { browser: Browser::default(), console: hub.at("/console/").parse().unwrap() };
        let stop = admin.browser.open_as(who, admin.console.join(page).unwrap().as_str()).await;
        (admin, stop)
    }

    async fn of(hub: &Site, who: &str) -> Self {
        Self::arriving(hub, who, "").await.0
    }

    async fn get(&mut self, page: &str) -> Reply {
        let url = self.console.join(page).unwrap();
        self.browser.send(&url, get(&url)).await
    }

    async fn secret(&mut self) -> String {
        self.get("/console")
            .await
            .text()
            .split_once(r#"name="secret" value=""#)
            .unwrap()
            .1
            .split('"')
            .next()
            .unwrap()
            .into()
    }

    async fn post_from(&mut self, site: &str, page: &str, fields: Value) -> Reply {
        let url = self.console.join(page).unwrap();
        self.browser.send(&url, post(&url).header("sec-fetch-site", site).form(&pairs(&fields))).await
    }

    async fn post(&mut self, page: &str, fields: Value) -> Reply {
        let fields = with(fields, json!({ "secret": self.secret().await }));
        self.post_from("same-origin", page, fields).await
    }
}

/// The pages of a position and a group that a person is in, a request for them in `vault`, and a review of `portal`.
struct Records {
    position: &'static str,
    group: String,
    request: String,
    review: String,
}

impl Records {
    /// `words` go wherever people can write their own.
    async fn of(hub: &TestHub, email: &str, words: &str) -> Self {
        let positions = json!([{ "id": "lead", "title": words, "department": words }]);
        hub.post(
            IT,
            "/chart",
            json!({ "positions": positions, "people": [{ "email": email, "position": "lead" }] }),
        )
        .await
        .ok();
        let template = json!({ "holder": "position", "holder_id": "lead", "app": "portal", "roles": [{ "role": "member" }] });
        hub.put(IT, "/templates", template).await.ok();
        let group = json!({ "displayName": words, "members": [{ "value": hub.user_id(email).await }] });
        let group = post(hub.at("/scim/v2/Groups")).bearer(&hub.scim_token()).json(&group).send().await.ok();
        let request =
            hub.grants(email, json!({ "app": "vault", "role": "member", "reason": words })).await.ok();
        let review = hub.post(IT, "/reviews", json!({ "app": "portal" })).await.ok();
        Self {
            position: "chart/position?id=lead",
            group: format!("groups/{}", text(&group["id"])),
            request: format!("requests/{}", text(&request["id"])),
            review: format!("reviews/{}", text(&review["id"])),
        }
    }
}

async fn a_sign_in_leads_to_the_page_asked_for_and_never_off_the_console(db: Db) {
    let hub = TestHub::start(db).await;
    for (asked, reached) in [
        ("devices?status=silent", "/console/devices?status=silent"),
        ("sign-in?to=//127.0.0.1:9/console/x", "/console"),
        ("sign-in?to=/me", "/console"),
    ] {
        let (admin, _) = Admin::arriving(&hub, IT, asked).await;
        assert_eq!(admin.browser.history.last().unwrap().as_str(), hub.at(reached));
    }
}

async fn neither_a_google_account_nor_an_operator_gets_in(db: Db) {
    let hub = TestHub::start(db).await;
    hub.grants(STAFF, json!({ "app": "console", "role": "auditor" })).await.refused(400, "invalid_request");
    let mut browser = Browser::default();
    hub.sign_in_from(&mut browser, "portal", STAFF).await;
    assert_eq!(browser.open(&hub.at("/console")).await.refusal().0, "provider_not_allowed");
    assert!(!browser.cookies.keys().any(|name| name.contains("console")));
    hub.authorize("console", STAFF, json!({ "provider": "google" })).await.refusal();
    assert_eq!(Admin::arriving(&hub, OP1, "").await.1.page().status, 403);
}

async fn each_page_opens_for_its_roles_alone(db: Db) {
    let hub = staffed(db).await;
    let phone = Phone::ready(&hub).await;
    let capture = phone.take_readings(1).remove(0);
    let id = phone.id();
    hub.revoke(id).await;
    phone.synced().await;
    let (device, held, person) =
        (format!("devices/{id}"), format!("held/{capture}"), format!("people/{}", hub.user_id(OP1).await));
    let Records { position, group, request, review } = Records::of(&hub, OP1, "Night shift").await;
    let why = format!("{person}/why");
    let pages: [(&[&str], &[&str]); 10] = [
        (&[HEAD_NORTH, HEAD_SOUTH, APP_ADMIN, AUDITOR, ICT], &["requests", "notices", "/me/access"]),
        (
            &[HEAD_NORTH, HEAD_SOUTH],
            &["search?q=op1", "devices", "enrol", "operators", "held", "alerts", "alerts/channels"],
        ),
        (&[HEAD_NORTH], &[&device, &held]),
        (&[HEAD_NORTH, APP_ADMIN, AUDITOR], &[&why]),
        (
            &[APP_ADMIN],
            &[
                "apps",
                "apps/portal",
                "apps/portal/roles",
                "apps/portal/people",
                "apps/portal/policies",
                "apps/portal/tokens",
            ],
        ),
        (&[APP_ADMIN, AUDITOR], &["reviews", &review]),
        (&[AUDITOR, ICT], &[&request]),
        (
            &[AUDITOR],
            &[
                "audit",
                "audit/export",
                "audit/checkpoint",
                "matrix",
                "chart",
                position,
                "groups",
                &group,
                "governance",
            ],
        ),
        // Whoever can read records may ask for a token to read them with.
        (&[HEAD_NORTH, HEAD_SOUTH, APP_ADMIN, AUDITOR], &["tokens", "records"]),
        (
            &[],
            &[
                "people",
                &person,
                "import",
                "chart/publish",
                "admins",
                "unsent-mail",
                "plants",
                "terms",
                "terms/tnc/1",
                "apps/field/webhooks",
                "apps/field",
                "apps/field/roles",
                "apps/field/people",
                "apps/field/policies",
                "apps/field/tokens",
            ],
        ),
    ];
    for who in [IT_ADMIN, HEAD_NORTH, HEAD_SOUTH, APP_ADMIN, AUDITOR, APPROVERS[0]] {
        let mut admin = Admin::of(&hub, who).await;
        let home = admin.get("/console").await;
        let policy = home.header("content-security-policy");
        assert!(
            home.status == 200
                && policy.starts_with("default-src 'none'")
                && !policy.contains("unsafe")
                && home.header("cache-control") == "no-store, no-transform"
        );
        for (allowed, page) in
            pages.iter().flat_map(|(allowed, pages)| pages.iter().map(move |page| (allowed, page)))
        {
            let status = admin.get(page).await.status;
            let expected: &[u16] =
                if who == IT_ADMIN || allowed.contains(&who) { &[200] } else { &[403, 404] };
            assert!(expected.contains(&status), "{who} got {status} from {page}");
        }
    }
}

async fn a_form_needs_this_sign_ins_secret_and_this_site(db: Db) {
    let (hub, phone) = field(db).await;
    let (mut head, mut other) = (Admin::of(&hub, HEAD_NORTH).await, Admin::of(&hub, HEAD_SOUTH).await);
    let (page, lost) = (format!("devices/{}", phone.id()), json!({ "do": "lost", "reason": "Lost" }));
    let (own, theirs) = (head.secret().await, other.secret().await);
    for (site, secret) in
        [("same-origin", ""), ("same-origin", &theirs), ("cross-site", &own), ("same-site", &own)]
    {
        assert_eq!(
            head.post_from(site, &page, with(lost.clone(), json!({ "secret": secret }))).await.status,
            403,
            "{site}"
        );
    }
    assert_eq!(other.post(&page, lost.clone()).await.status, 404);
    assert_eq!(hub.device(phone.id()).await["status"], "active");
    assert_eq!(head.post(&page, lost).await.status, 303);
    assert_eq!(hub.device(phone.id()).await["status"], "revoked");
}

async fn a_sign_in_ends_when_idle_when_signed_out_and_with_the_role(db: Db) {
    let hub = TestHub::start(db).await;
    let mut admin = Admin::of(&hub, HEAD_NORTH).await;
    for _ in 0..2 {
        hub.world.pass(10 * MINUTE);
        assert_eq!(admin.get("devices").await.status, 200);
    }
    let page = admin.console.join("devices").unwrap();
    for status in [200, 403] {
        hub.world.pass(10 * MINUTE);
        assert_eq!(
            admin.browser.send(&page, get(&page).header("fieldpass-refresh", "1")).await.status,
            status
        );
    }

    let mut admin = Admin::of(&hub, HEAD_NORTH).await;
    let stolen = admin.browser.cookies.clone();
    assert!(admin.post("sign-out", json!({})).await.text().contains("You are signed out"));
    admin.browser.cookies = stolen;
    assert_eq!(admin.get("devices").await.status, 403);

    let mut admin = Admin::of(&hub, HEAD_NORTH).await;
    hub.grants(HEAD_NORTH, json!({ "action": "revoke", "app": "console" })).await.ok();
    assert_eq!(admin.get("/console").await.status, 403);
}

async fn peoples_text_stays_text(db: Db) {
    const MARKUP: &str = "<i>\"'&";
    let hub = TestHub::start(db).await;
    let person = hub.post(IT, "/grants", json!({ "email": "x@example.com", "name": MARKUP, "app": "field", "role": "operator", "plant": "north" })).await.ok();
    hub.admin(IT, Method::PUT, "/plants/north", json!({ "name": MARKUP })).await.ok();
    hub.set_app("field", json!({ "name": MARKUP })).await.ok();
    let link =
        hub.post(IT, "/enrollments", json!({ "app": "field", "plant": "north", "label": MARKUP })).await.ok();
    let phone = Phone::new(&hub.world);
    phone.enroll(&text(&link["link"])).await.unwrap();
    phone.login("x@example.com").await.unwrap();
    let capture = phone.take(json!({ MARKUP: MARKUP })).id;
    let id = phone.id();
    hub.revoke(id).await;
    phone.synced().await;
    hub.post(IT, "/terms", json!({ "type": "nda", "title": MARKUP, "markdown": MARKUP })).await.ok();

    hub.set_app("portal", json!({ "name": MARKUP, "modules": { "hr": { "name": MARKUP } } })).await.ok();
    let Records { position, group, request, review } = Records::of(&hub, "x@example.com", MARKUP).await;
    let waiting = hub.list(ICT, "/requests?waiting=true").await.remove(0);
    hub.post(ICT, &format!("/requests/{}/reject", text(&waiting["id"])), json!({ "reason": MARKUP }))
        .await
        .ok();
    for (app, ability) in [("portal", "reports:read"), ("console", "users:write")] {
        let token =
            json!({ "name": MARKUP, "app": app, "abilities": [ability], "expires_at": hub.world.after(DAY) });
        hub.post(IT, "/api-tokens", token).await.ok();
    }
    let roles = ["member", "admin"].map(|role| json!({ "app": "vault", "role": role }));
    hub.put(IT, "/governance", json!({ "separations": [{ "name": MARKUP, "roles": roles }] })).await.ok();
    let policy = format!("// {MARKUP}\n@id(\"roles\") permit (principal, action, resource);");
    hub.put(IT, "/apps/vault/policies", json!({ "text": policy })).await.ok();

    let mut admin = Admin::of(&hub, IT).await;
    let own = [
        group,
        request,
        review,
        format!("people/{}/why", text(&person["person"]["id"])),
        format!("devices/{id}"),
        format!("held/{capture}"),
        format!("people/{}", text(&person["person"]["id"])),
    ];
    let lists = [
        "search?q=%3Ci%3E",
        "devices",
        "enrol",
        "operators",
        "held",
        "people",
        "apps",
        "apps/field",
        "audit",
        "matrix",
        "plants",
        "terms/nda/1",
        "apps/portal/roles",
        "apps/portal/tokens",
        "apps/vault/policies",
        "chart",
        position,
        "groups",
        "requests?all=true",
        "notices",
        "reviews",
        "governance",
        "tokens",
        "/me/access",
    ];
    for page in own.iter().map(String::as_str).chain(lists) {
        let html = admin.get(page).await.text();
        assert!(html.contains("&#60;i&#62;") && !html.contains("<i>"), "{page}");
    }
    let file = fieldpass_protocol::encoding::base64url(b"position,title\nlead,<i>\n");
    let preview = json!({ "do": "again", "shown_name": MARKUP, "shown_file": file });
    let html = admin.post("chart/publish", preview).await.text();
    assert!(html.contains("<h2>&#60;i&#62;") && !html.contains("<i>"), "{html}");
    let refused = admin.post("people", json!({ "do": "add", "email": MARKUP })).await;
    assert!(
        refused.status == 400
            && refused.text().contains("value=\"&#60;i&#62;")
            && !refused.text().contains("<i>")
    );
}

#[tokio::test]
async fn a_form_takes_a_file_only_from_it_and_no_large_lists() {
    let hub = TestHub::start(Db::Sqlite).await;
    let mut it = Admin::of(&hub, IT).await;
    let multipart = ("content-type", "multipart/form-data; boundary=b");
    let (url, secret) = (it.console.join("import").unwrap(), it.secret().await);
    for (padding, status, says) in [(3 << 20, 200, "new@example.com"), (10 << 20, 413, "limit of 10 MiB")] {
        let part = |names: &str, content: &str| {
            format!("--b\r\ncontent-disposition: form-data; {names}\r\n\r\n{content}\r\n")
        };
        let file = format!("email\nnew@example.com{}", " ".repeat(padding));
        let body = part("name=secret", &secret) + &part("name=file; filename=a.csv", &file) + "--b--\r\n";
        let reply = it.browser.send(&url, post(&url).header(multipart.0, multipart.1).body(body)).await;
        assert!(reply.status == status && reply.text().contains(says), "{}", reply.status);
    }
    let reply = it.post("apps", json!({ "redirects": "a ".repeat(300_000) })).await;
    assert!(reply.status == 413 && reply.text().contains("512 KiB"));

    let head = Admin::of(&hub, HEAD_NORTH).await;
    for (admin, site, status) in [(&head, "same-origin", 413), (&it, "cross-site", 403)] {
        let cookies: String =
            admin.browser.cookies.iter().map(|(name, value)| format!("{name}={value}; ")).collect();
        let headers = [multipart, ("cookie", &cookies), ("sec-fetch-site", site)];
        let mut request = StalledRequest::open(&hub, "POST", "/console", &headers, 3 << 20).await;
        assert_eq!(request.status().await, Some(status), "{site}");
    }
}

on_both!(
    a_sign_in_leads_to_the_page_asked_for_and_never_off_the_console,
    neither_a_google_account_nor_an_operator_gets_in,
    each_page_opens_for_its_roles_alone,
    a_form_needs_this_sign_ins_secret_and_this_site,
    a_sign_in_ends_when_idle_when_signed_out_and_with_the_role,
    peoples_text_stays_text,
);
