//! More clients than the hub has file descriptors for.

use fieldpass_tests::processes::{HubProcess, free_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::prelude::*;

const DESCRIPTORS: usize = 192;
const CLIENTS: usize = 2 * DESCRIPTORS;

async fn hub_with_few_descriptors(folder: &std::path::Path) -> HubProcess {
    let mut hub = HubProcess::new(&folder.join("hub"), &Db::Sqlite, free_port());
    hub.launcher =
        ["sh", "-c", &format!("ulimit -n {DESCRIPTORS} && exec \"$@\""), "sh"].map(Into::into).into();
    hub.resume().await;
    hub
}

/// Each has sent `request`, and never hangs up.
async fn crowd(hub: &HubProcess, request: &str) -> Vec<TcpStream> {
    let mut clients = Vec::new();
    for _ in 0..CLIENTS {
        let mut client = TcpStream::connect(&hub.listen).await.unwrap();
        client.write_all(request.as_bytes()).await.unwrap();
        clients.push(client);
    }
    clients
}

#[tokio::test]
async fn a_revocation_reaches_an_app_while_more_clients_wait_than_there_are_descriptors() {
    let folder = scratch();
    let hub = hub_with_few_descriptors(folder.path()).await;
    hub.sign_in("portal", OP2, None).await;
    hub.revocations("portal", "").await.ok();
    let request = format!(
        "GET /api/v1/apps/field/captures?wait=60 HTTP/1.1\r\nhost: {}\r\nauthorization: Bearer {}\r\n\r\n",
        hub.listen,
        hub.service_token("field")
    );
    let mut clients = crowd(&hub, &request).await;

    let mut refusal = String::new();
    clients.last_mut().unwrap().read_to_string(&mut refusal).await.unwrap();
    assert!(refusal.starts_with("HTTP/1.1 503") && refusal.contains("retry-after"), "{refusal}");
    assert_eq!(get(hub.at("/healthz")).send().await.status, 200);
    assert_eq!(get(hub.at("/readyz")).send().await.status, 200);

    let limit = hub.metric("fieldpass_waiting_requests_limit").await;
    let revoke = async {
        // The feed's reader gets a place, although the others have taken all of theirs.
        let has_joined = async || (hub.metric("fieldpass_waiting_requests ").await > limit).then_some(());
        eventually("the app to wait", has_joined).await;
        hub.disable(OP2).await;
    };
    let (heard, ()) = tokio::join!(hub.revocations("portal", "wait=25"), revoke);
    assert_eq!(heard.ok()["items"][0]["kind"], "ended");
}

#[tokio::test]
async fn connections_that_are_idle_or_never_finish_a_request_make_room_for_others() {
    let folder = scratch();
    let hub = hub_with_few_descriptors(folder.path()).await;
    for request in ["", "GET /healthz HTTP/1.1\r\nhost: hub", "GET /healthz HTTP/1.1\r\nhost: hub\r\n\r\n"] {
        // This one is accepted before the crowd. Closing it is what makes room, long before it would time out.
        let mut first = TcpStream::connect(&hub.listen).await.unwrap();
        first.write_all(request.as_bytes()).await.unwrap();
        let _clients = crowd(&hub, request).await;
        let mut answer = Vec::new();
        let closed = tokio::time::timeout(MINUTE / 2, first.read_to_end(&mut answer)).await;
        assert!(closed.is_ok(), "{request:?} kept its connection");
        assert_eq!(get(hub.at("/readyz")).send().await.status, 200);
    }
}
