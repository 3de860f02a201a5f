//! `fieldpass init`, `serve`, `demo` and `admin-token`.

use std::path::Path;

use fieldpass_tests::processes::{AgentCli, HubProcess, Ran, binary, command, free_port};
use fieldpass_tests::provider::MockProvider;
use tokio::process::Command;

use super::printed_url;
use crate::prelude::*;

fn hub_command(arguments: &[&str], data: &Path) -> Command {
    let mut hub = command(binary("fieldpass"));
    hub.args(arguments).arg("--data").arg(data);
    hub
}

async fn run(arguments: &[&str], data: &Path) -> Ran {
    Ran::from(&mut hub_command(arguments, data), b"").await
}

async fn init(data: &Path) {
    assert_eq!(run(&["init", "--owner", "owner@corp.example"], data).await.code, 0);
}

async fn a_newcomer_goes_from_init_to_a_delivered_capture(db: Db) {
    let (folder, mock, owner) = (scratch(), MockProvider::start().await, "owner@corp.example");
    let (data, listen) = (folder.path().join("hub"), format!("127.0.0.1:{}", free_port()));
    let database: Vec<String> = db.url().into_iter().flat_map(|url| ["--database-url".into(), url]).collect();
    let mut set_up =
        hub_command(&["init", "--owner", owner, "--provider", "other", "--listen", &listen], &data);
    let said = Ran::from(set_up.args(&database), b"").await;
    assert!(said.out.contains(&format!("http://{listen}/api/v1/auth/other/callback")), "{said:?}");
    run(&["init", "--owner", owner], &data).await.fails(1, "set up already");

    let settings = data.join("fieldpass.toml");
    std::fs::write(
        &settings,
        std::fs::read_to_string(&settings).unwrap() + &mock.settings().replace("the-secret", "from the file"),
    )
    .unwrap();
    let now = fieldpass::Clock::now(&fieldpass::SystemClock).seconds();
    let claims = json!({ "email": owner, "email_verified": true, "iat": now, "auth_time": now + 600, "exp": now + 3600 });
    mock.change(|script| script.claims = Some(claims));
    let mut serve = hub_command(&["serve"], &data);
    let serving = serve
        .env("FIELDPASS_PROVIDERS__OTHER__CLIENT_SECRET", "the-secret")
        .env("FIELDPASS_LOG", "debug")
        .spawn()
        .unwrap();
    let at = |path: &str| format!("http://{listen}{path}");
    eventually("the hub", async || get(at("/readyz")).try_send().await.ok()).await;
    assert_eq!(get(at("/demo/entra/keys")).send().await.status, 404);

    let mut sign_in =
        command(binary("fieldpass")).args(["admin-token", "--no-browser", "--hub", &at("")]).spawn().unwrap();
    let mut browser = Browser::default();
    let picker = browser.open(&printed_url(&mut sign_in).await).await;
    let confirm = browser.press(&picker, "your company").await;
    let back = browser.press(&confirm, "Allow").await.back_at_app();
    let _ = get(&back).try_send().await;
    let token = Ran::of(sign_in.wait_with_output().await.unwrap()).out.trim().to_owned();

    let admin = async |method, path: &str, body: Value| {
        call(method, at(&format!("/api/v1/admin{path}"))).bearer(&token).json(&body).send().await.ok()
    };
    admin(Method::POST, "/plants", json!({ "id": "east", "name": "East" })).await;
    let rules = json!({ "name": "Rounds", "kind": "device", "providers": ["other"], "loopback_redirects": true, "roles": { "operator": [] } });
    admin(Method::PUT, "/apps/rounds", rules).await;
    let service = text(&admin(Method::POST, "/apps/rounds/service-tokens", json!({})).await["token"]);
    let grants = format!("/users/{}/grants", text(&jwt_part(&token, 1)["sub"]));
    admin(Method::POST, &grants, json!({ "app": "rounds", "role": "operator", "plant": "east" })).await;
    let link = text(
        &admin(Method::POST, "/enrollments", json!({ "app": "rounds", "plant": "east", "label": "Gateway" }))
            .await["link"],
    );

    let agent = AgentCli::new(folder.path());
    agent.run(&["enroll", &link]).await.ok();
    agent.login(owner).await.ok();
    agent.feed(&["capture", "reading"], "42").await.ok();
    agent.run(&["sync"]).await.ok();
    assert_eq!(
        get(at("/api/v1/apps/rounds/captures")).bearer(&service).send().await.ok()["items"][0]["payload"],
        42
    );

    processes::signal(&serving, rustix::process::Signal::TERM);
    let log = Ran::of(serving.wait_with_output().await.unwrap());
    assert!(log.code == 0 && log.err.contains("POST /oauth/token 200"), "{log:?}");
    for secret in [&token, &service, &parameter(&back, "code").unwrap(), "the-secret", "the-code"] {
        assert!(!log.err.contains(secret) && !log.out.contains(secret), "{secret} was logged");
    }
}

async fn demo_data_and_real_data_never_mix(db: Db) {
    let folder = scratch();
    let (demo, real) = (folder.path().join("demo"), folder.path().join("real"));
    HubProcess::start(&demo, &db).await.stop().await;
    run(&["serve", "--listen", "127.0.0.1:0"], &demo).await.fails(1, "demo data");
    run(&["init", "--owner", IT], &demo).await.fails(1, "demo data");
    init(&real).await;
    run(&["demo", "--listen", "127.0.0.1:0"], &real).await.fails(1, "real hub's data");
    let demo_database = db.url().unwrap_or(format!("sqlite:{}", demo.join("hub.db").display()));
    run(&["serve", "--listen", "127.0.0.1:0", "--database-url", &demo_database], &real)
        .await
        .fails(1, "demo data");
}

async fn two_demos_started_at_once_share_their_data(db: Db) {
    let folder = scratch();
    let [mut first, mut second] = [(); 2].map(|()| HubProcess::new(folder.path(), &db, free_port()));
    second.arguments.extend(["--public-url".into(), format!("{}/", first.url)]);
    first.spawn();
    second.spawn();
    tokio::join!(first.ready(), second.ready());
    assert_eq!(get(second.at("/.well-known/openid-configuration")).send().await.ok()["issuer"], first.url);
    let tokens = second.sign_in("portal", OP1, None).await;
    assert_eq!(first.validate("portal", &tokens["access_token"]).await["active"], true);
    assert_eq!(first.list(IT, "/users").await.len(), 9);
}

on_both!(
    a_newcomer_goes_from_init_to_a_delivered_capture,
    demo_data_and_real_data_never_mix,
    two_demos_started_at_once_share_their_data
);

#[tokio::test]
async fn the_demo_is_for_loopback_only_and_its_front_page_signs_in() {
    let folder = scratch();
    let data = folder.path().join("hub");
    run(&["demo", "--listen", "0.0.0.0:0"], &data).await.fails(1, "loopback");
    run(&["demo", "--listen", "127.0.0.1:0", "--public-url", "https://hub.example"], &data)
        .await
        .fails(1, "loopback");
    assert!(!data.exists());

    let hub = HubProcess::start(&data, &Db::Sqlite).await;
    run(&["demo", "--listen", &hub.listen], &data).await.fails(1, "cannot listen");
    let back = Browser::default().walk(&hub.at("/demo/sign-in")).await.back_at_app();
    assert!(get(back).send().await.text().contains("dataClassCap"));
}

#[tokio::test]
async fn a_bad_setting_is_named_with_where_it_came_from() {
    let folder = scratch();
    let data = folder.path();
    run(&["serve", "--listen", "127.0.0.1:0"], data).await.fails(1, "fieldpass init");
    init(data).await;
    let provider = "[providers.p]\nclient_id = 'a'\nclient_secret = 'b'\n";
    for (settings, code, cause) in [
        ("\nlisten = 8470 hunter2".to_owned(), 2, "line 2"),
        ("listne = '127.0.0.1:1'".into(), 2, "unknown field `listne`"),
        ("listen = 'everywhere'".into(), 2, "setting listen (from fieldpass.toml)"),
        ("public_url = 'http://hub.example'".into(), 2, "https://"),
        ("public_url = 'https://example.com/hub'".into(), 2, "no user name, path or query"),
        ("trusted_proxies = ['proxy']".into(), 2, "not an IP address"),
        (format!("{provider}kind = 'entra'"), 2, "needs tenants"),
        (format!("{provider}kind = 'entra'\ntenants = {{ contoso = [] }}"), 2, "GUID"),
        (format!("{provider}kind = 'oidc'\ndomains = []\nissuer = 'http://id.example'"), 2, "https://"),
        ("database_url = 'mysql://u:hunter2@127.0.0.1/x'".into(), 1, "postgres://"),
        (
            format!("database_url = 'postgres://u:hunter2@127.0.0.1:{}/x'", free_port()),
            1,
            "cannot use the database",
        ),
        ("attachments.store = 'ftp://files'".into(), 1, "attachments.store"),
        ("master_key_file = 'fieldpass.toml'".into(), 1, "32 bytes"),
    ] {
        std::fs::write(data.join("fieldpass.toml"), settings).unwrap();
        let ran = run(&["serve", "--listen", "127.0.0.1:0"], data).await;
        ran.fails(code, cause);
        assert!(!ran.err.contains("hunter2"), "{ran:?}");
    }
    std::fs::write(data.join("fieldpass.toml"), "").unwrap();
    Ran::from(hub_command(&["serve"], data).env("FIELDPASS_LOG", "loud"), b"")
        .await
        .fails(2, "from FIELDPASS_LOG");
    std::fs::write(data.join("master.key"), "A".repeat(43)).unwrap();
    run(&["serve", "--listen", "127.0.0.1:0"], data).await.fails(1, "master key does not belong");
}

#[tokio::test]
async fn every_example_in_the_settings_file_is_valid_however_it_is_saved() {
    let folder = scratch();
    init(folder.path()).await;
    let path = folder.path().join("fieldpass.toml");
    let written = std::fs::read_to_string(&path).unwrap();
    let uncommented: String = written
        .lines()
        .map(|line| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned() + "\r\n"
        })
        .collect();
    std::fs::write(
        &path,
        format!("\u{FEFF}{uncommented}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let overrides = [("FIELDPASS_TRUSTED_PROXIES", "127.0.0.1, ::1"), ("FIELDPASS_PIN", "not a setting")]
        .map(|(name, value)| (name.into(), value.into()));
    let settings = fieldpass::Settings::load(folder.path(), overrides.into_iter()).unwrap();
    assert_eq!(
        (settings.providers.len(), settings.trusted_proxies.len(), settings.attachments.s3.len()),
        (4, 2, 4)
    );
}
