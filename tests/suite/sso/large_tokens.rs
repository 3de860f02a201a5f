//! Tokens for people with roles in many places. The verifiers' own tests read the same forms.

use fieldpass_protocol::encoding::base64url;
use fieldpass_protocol::limits::KIB;
use fieldpass_tests::http::Reply;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};

use super::leaked_key;
use crate::prelude::*;
use crate::staff::console_token;

const ACCESS_CLAIMS: [&str; 7] =
    ["role", "roles", "permissions", "plants", "atPlant", "projects", "atProject"];

/// `portal` has the maintenance preset, and its first operator is a site manager at `north`.
async fn maintained(db: Db) -> TestHub {
    let hub = TestHub::start(db).await;
    hub.post(IT, "/apps/portal/presets", json!({ "preset": "maintenance" })).await.ok();
    hub.grants(OP1, json!({ "app": "portal", "role": "site-manager", "plant": "north" })).await.ok();
    hub.approve_all().await;
    hub
}

/// Makes that operator an inventory manager at each place. `column` is an import's `plant` or `in_project`.
async fn manage_inventory(hub: &Site, column: &str, places: impl IntoIterator<Item = String>) {
    let mut file = format!("email,app,role,{column}\n");
    for place in places {
        if column == "plant" {
            hub.post(IT, "/plants", json!({ "id": place, "name": place })).await.ok();
        }
        file += &format!("{OP1},portal,inventory-manager,{place}\n");
    }
    let import = post(hub.at("/api/v1/admin/imports/users")).bearer(&console_token(hub, IT).await);
    import.body(file).send().await.ok();
    hub.approve_all().await;
}

fn plants(numbers: std::ops::Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(|number| format!("plant-{number}"))
}

/// Ids that do not compress.
fn random_ids(count: usize) -> Vec<String> {
    let mut random = Seeded(7);
    (0..count).map(|_| format!("p{}", base64url(random.bytes(45)))).collect()
}

async fn ask(hub: &Site, path: &str, tokens: &Value) -> Reply {
    get(hub.at(path)).bearer(&text(&tokens["access_token"])).send().await
}

fn header(tokens: &Value) -> Value {
    jwt_part(&text(&tokens["access_token"]), 0)
}

/// Signs in, and checks all that must hold of a compact token.
async fn compact_sign_in(hub: &Site, form: &str) -> Value {
    let tokens = hub.sign_in("portal", OP1, None).await;
    let token = &tokens["access_token"];
    assert!(text(token).len() <= 6 * KIB, "{}", text(token).len());
    assert_eq!(
        (&header(&tokens)["crit"], &header(&tokens)["accessForm"]),
        (&json!(["accessForm"]), &json!(form))
    );

    // A library that was not told of the form refuses it. One that ignores `crit` finds no access in it.
    let key = DecodingKey::from_jwk(&serde_json::from_value(hub.key_set().await.remove(0)).unwrap()).unwrap();
    let mut validation = Validation::new(Algorithm::ES256);
    (validation.validate_exp, validation.validate_aud) = (false, false);
    assert!(jsonwebtoken::decode::<Value>(text(token), &key, &validation).is_err());
    assert!(ACCESS_CLAIMS.iter().all(|claim| claims(&tokens).get(claim).is_none()));

    let entitlements = ask(hub, "/api/v1/me/entitlements", &tokens).await.ok();
    for described in
        [hub.validate("portal", token).await, hub.about_token("introspect", "portal", token).await.ok()]
    {
        assert_eq!((&described["active"], described.get("access")), (&json!(true), None));
        assert_eq!(described["jti"], claims(&tokens)["jti"]);
        for claim in ACCESS_CLAIMS {
            assert_eq!(described[claim], entitlements[claim], "{claim}");
        }
    }
    assert_eq!(ask(hub, "/oauth/userinfo", &tokens).await.ok()["email"], OP1);
    tokens
}

async fn a_token_is_plain_up_to_8_kib_and_packed_past_that(db: Db) {
    let hub = maintained(db).await;
    let mut longest = 0;
    let mut count = 0;
    loop {
        let tokens = hub.sign_in("portal", OP1, None).await;
        if header(&tokens).get("crit").is_some() {
            break;
        }
        assert_eq!(header(&tokens).as_object().unwrap().len(), 3);
        assert_eq!(claims(&tokens)["plants"].as_array().unwrap().len(), count + 1);
        longest = text(&tokens["access_token"]).len();
        manage_inventory(&hub, "plant", plants(count..count + 1)).await;
        count += 1;
    }
    // Each plant adds about a kilobyte.
    assert!((7 * KIB - 256..=8 * KIB).contains(&longest), "{longest}");

    manage_inventory(&hub, "plant", plants(count..70)).await;
    let tokens = compact_sign_in(&hub, "packed").await;
    let described = hub.validate("portal", &tokens["access_token"]).await;
    assert_eq!(described["plants"].as_array().unwrap().len(), 71);
    assert_eq!(described["atPlant"]["plant-69"]["roles"], json!(["inventory-manager", "member"]));

    let refreshed = hub.refresh("portal", None, &tokens).await.ok();
    assert_eq!(header(&refreshed)["accessForm"], "packed");
    assert_eq!(hub.about_token("revoke", "portal", &refreshed["access_token"]).await.status, 200);
    assert!(!hub.is_live("portal", &tokens).await);
}

#[tokio::test]
async fn seven_hundred_places_are_still_packed() {
    let hub = maintained(Db::Sqlite).await;
    manage_inventory(&hub, "in_project", plants(0..700)).await;
    compact_sign_in(&hub, "packed").await;
}

async fn access_that_cannot_be_packed_is_looked_up_while_the_token_is_current(db: Db) {
    let hub = maintained(db).await;
    manage_inventory(&hub, "in_project", random_ids(100)).await;
    let tokens = compact_sign_in(&hub, "reference").await;
    let question = json!({ "token": tokens["access_token"], "packed": true });
    let validate =
        || post(hub.at("/api/v1/tokens/validate")).bearer(&hub.service_token("portal")).json(&question);
    let packed = validate().send().await.ok();
    assert!(packed["access"].is_string() && packed.get("projects").is_none());

    // The token must not come to stand for access that was given after it.
    manage_inventory(&hub, "in_project", ["dam".into()]).await;
    assert_eq!(validate().send().await.ok(), json!({ "active": false }));
}

#[tokio::test]
async fn a_clients_own_token_is_packed_too() {
    let hub = TestHub::start(Db::Sqlite).await;
    let permissions: Vec<String> = (100..400).map(|number| format!("records:read:{number}")).collect();
    let rules = json!({ "roles": { "member": permissions }, "client_permissions": permissions });
    hub.set_app("vault", rules).await.ok();
    hub.approve_all().await;
    let tokens = hub.token("vault", None, json!({ "grant_type": "client_credentials" })).await.ok();
    assert!(text(&tokens["access_token"]).len() < 6 * KIB && claims(&tokens).get("scope").is_none());
    let described = hub.about_token("introspect", "vault", &tokens["access_token"]).await.ok();
    assert_eq!((&described["permissions"], &described["scope"]), (&json!(permissions), &tokens["scope"]));
}

/// The first release signed plain tokens of any size.
#[tokio::test]
async fn a_huge_plain_token_can_be_validated_introspected_and_revoked() {
    let hub = TestHub::start(Db::Sqlite).await;
    let tokens = hub.sign_in("portal", OP1, None).await;
    let many: Vec<String> = plants(0..100_000).collect();
    let huge =
        leaked_key(&hub).await.jws(&header(&tokens), &with(claims(&tokens), json!({ "plants": many })));
    assert!(huge.len() > 1024 * KIB);
    assert_eq!(hub.validate("portal", &json!(huge)).await["plants"], json!(many));

    let about = |endpoint: &str| {
        post(hub.at(&format!("/oauth/{endpoint}")))
            .bearer(&hub.service_token("portal"))
            .form(&[("token", &huge)])
    };
    assert_eq!(about("introspect").send().await.ok()["active"], true);
    assert_eq!(about("revoke").send().await.status, 200);
    assert!(!hub.is_live("portal", &tokens).await);
}

on_both!(
    a_token_is_plain_up_to_8_kib_and_packed_past_that,
    access_that_cannot_be_packed_is_looked_up_while_the_token_is_current,
);
