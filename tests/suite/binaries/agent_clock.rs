//! The command line, on a system whose clocks cannot be relied on.

use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use fieldpass_protocol::time::Timestamp;
use fieldpass_tests::processes::{AgentCli, Ran, command};
use fieldpass_tests::tls::{Authority, TlsFront};
use tokio::process::Command;

use super::running;
use crate::prelude::*;

/// Runs `program` on a system that has been up for over ten days, and has no boot id.
fn without_boot_id(program: &Command) -> Command {
    let mut unshare = command("unshare");
    unshare.args(["--map-root-user", "--mount", "--time", "--boottime", "864000", "--fork", "sh", "-c"]);
    unshare.arg("mount --bind /dev/null /proc/sys/kernel/random/boot_id && exec \"$0\" \"$@\"");
    unshare.arg(program.as_std().get_program()).args(program.as_std().get_args());
    unshare
}

#[tokio::test]
async fn a_system_with_no_boot_id_and_a_long_uptime_keeps_its_lease() {
    let can_unshare = without_boot_id(&command("true")).status().await.is_ok_and(|status| status.success());
    if !needs("unshare, with a time namespace", can_unshare) {
        return;
    }
    let (_folder, _hub, agent) = running(Db::Sqlite).await;
    let run = async |arguments| Ran::from(&mut without_boot_id(&agent.command(arguments)), b"{}").await.ok();
    run(&["sync"]).await;
    run(&["capture", "reading"]).await;
    let status = run(&["status"]).await;
    assert_eq!((&status["state"], &status["time_uncertain"]), (&json!("active"), &json!(true)));
    assert_eq!(run(&["sync"]).await["delivered"], 1);
}

#[tokio::test]
async fn a_certificate_that_is_not_valid_today_says_to_check_the_date() {
    let hub = TestHub::start(Db::Sqlite).await;
    let authority = Authority::default();
    #[expect(clippy::disallowed_methods, reason = "the real binary reads the real clock")]
    let now = Timestamp::from(SystemTime::now());
    let front = TlsFront::start(hub.listen, authority.issue("127.0.0.1", now + DAY..now + 2 * DAY)).await;
    let link = hub.link().await.replace(&hub.url, &format!("https://{}", front.address));
    let roots = hub.folder().join("roots.pem");
    let root = BASE64_STANDARD.encode(authority.root());
    std::fs::write(&roots, format!("-----BEGIN CERTIFICATE-----\n{root}\n-----END CERTIFICATE-----\n"))
        .unwrap();

    let mut enroll = AgentCli::new(hub.folder()).command(&["enroll", &link]);
    let ran = Ran::from(enroll.env("SSL_CERT_FILE", roots).env("NO_PROXY", "127.0.0.1"), b"").await;
    ran.fails(3, "Check the date");
    ran.fails(3, "[check_date]");
}
