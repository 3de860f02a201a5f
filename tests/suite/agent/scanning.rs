//! What the agent hears and sends while the hub's virus scanner has one of its files.

use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

use crate::prelude::*;

#[tokio::test]
async fn a_capture_is_sent_and_a_wipe_order_is_heard_while_the_hub_scans_a_file() {
    // A stand-in for clamd, which says nothing of a file until the test lets it.
    let scanner = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let settings = format!("attachments.clamd = '{}'", scanner.local_addr().unwrap());
    let hub = TestHub::start_with(Db::Sqlite, &settings).await;
    for size in [1000, 30_000] {
        let phone = Phone::ready(&hub).await;
        phone.take_photo(&Seeded(1).bytes(size));
        let meanwhile = async {
            let (mut scan, _) = scanner.accept().await.unwrap();
            phone.take(json!("during the scan"));
            eventually("the capture's receipt", async || (phone.pending() == 1).then_some(())).await;
            hub.revoke(phone.id()).await;
            eventually("the wipe order", async || (phone.state().unwrap() == State::Revoked).then_some(()))
                .await;
            scan.write_all(b"stream: OK\0").await.unwrap();
            scan.shutdown().await.unwrap();
            tokio::io::copy(&mut scan, &mut tokio::io::sink()).await.unwrap();
        };
        let (report, ()) = tokio::join!(phone.sync(), meanwhile);
        let report = report.unwrap();
        assert_eq!((report.delivered, report.held, report.wiped), (1, 1, true), "{size} bytes");
    }
}
