//! Schemathesis, on the hub's own OpenAPI document. `SCHEMATHESIS_EXAMPLES` makes it try harder.

use std::path::Path;

use fieldpass_tests::processes::{Ran, binary, command};

use super::*;

async fn schemathesis_finds_no_server_error_and_no_undescribed_answer(db: Db) {
    let program = binary("fieldpass").parent().unwrap().join("../tools/schemathesis/bin/schemathesis");
    if !needs("schemathesis", program.exists()) {
        return;
    }
    let (hub, phone) = field(db).await;
    phone.take_photo(b"delivered");
    phone.synced().await;
    let lost = Phone::ready(&hub).await;
    lost.take_photo(b"held");
    hub.revoke(lost.id()).await;
    lost.synced().await;
    hub.set_app("scratch", json!({ "confidential": true })).await.ok();
    let (token, document) = (console_token(&hub, IT).await, hub.folder().join("openapi.json"));
    let describe = || get(hub.at("/api/v1/openapi.json")).bearer(&token).send();
    std::fs::write(&document, describe().await.text()).unwrap();

    let mut run = command(program);
    run.current_dir(hub.folder())
        .arg("--config-file")
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("schemathesis/schemathesis.toml"));
    run.arg("run").arg(document).args(["--url", &hub.url, "--phases", "coverage,fuzzing", "--max-examples"]);
    run.arg(std::env::var("SCHEMATHESIS_EXAMPLES").unwrap_or_else(|_| "5".into()));
    run.env("CONSOLE_TOKEN", &token).env("SERVICE_TOKEN", hub.service_token("field"));
    run.env("PERSON", hub.user_id(OP2).await).env("DEVICE", phone.id().to_string());
    let ran = Ran::from(&mut run, b"").await;
    assert_eq!(ran.code, 0, "{}{}", ran.out, ran.err);
    // Or it only ever saw refusals.
    describe().await.ok();
    assert!(
        !hub.audit("user.disabled").await.is_empty() && hub.audit("plant.created").await.len() > 2,
        "{}",
        ran.out
    );
    println!("{}", ran.out);
}

on_both!(schemathesis_finds_no_server_error_and_no_undescribed_answer);
