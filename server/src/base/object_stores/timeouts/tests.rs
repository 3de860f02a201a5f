//! The real S3 client, against a socket on loopback that each test answers by hand. Only the test moves the clock.

use std::collections::BTreeMap;
use std::sync::mpsc;

use fieldpass_protocol::limits::MIB;
use futures_util::StreamExt;
use object_store::ObjectStoreExt;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance};

use super::*;
use crate::base::object_stores::{Store, open};

const GAP: Duration = Duration::from_secs(20);
/// With no ETag, the client does not try to resume.
const TEN_BYTES_FOLLOW: &[u8] = b"HTTP/1.1 200 OK\r\ncontent-length: 10\r\n\r\n";

struct Bucket {
    listener: TcpListener,
    store: Store,
    /// While a blocking task runs, tokio does not move a paused clock by itself.
    _holds_the_clock: mpsc::Sender<()>,
}

impl Bucket {
    async fn with(more: &[(&str, &str)]) -> Self {
        let (sender, receiver) = mpsc::channel();
        tokio::task::spawn_blocking(move || receiver.recv());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = format!("http://{}", listener.local_addr().unwrap());
        let options = [
            ("endpoint", endpoint.as_str()),
            ("allow_http", "true"),
            ("access_key_id", "test"),
            ("secret_access_key", "test"),
        ];
        let options: BTreeMap<_, _> =
            options.iter().chain(more).map(|&(name, value)| (name.into(), value.into())).collect();
        let store = open("".as_ref(), "backup", "s3://bucket", &options).unwrap();
        Self { listener, store, _holds_the_clock: sender }
    }

    /// The next connection, read up to its request's body.
    async fn request(&self) -> BufReader<TcpStream> {
        let mut link = BufReader::new(self.listener.accept().await.unwrap().0);
        let mut line = String::new();
        while line != "\r\n" {
            line.clear();
            assert!(link.read_line(&mut line).await.unwrap() > 0);
        }
        link
    }

    /// Returns once the reply has begun.
    async fn download(&self) -> (BufReader<TcpStream>, object_store::GetResult) {
        let answer = async {
            let mut link = self.request().await;
            link.write_all(TEN_BYTES_FOLLOW).await.unwrap();
            link
        };
        let path = "file".into();
        let (link, found) = tokio::join!(answer, self.store.get(&path));
        (link, found.unwrap())
    }

    fn upload(&self, bytes: usize) -> JoinHandle<object_store::Result<object_store::PutResult>> {
        let store = self.store.clone();
        tokio::spawn(async move { store.put(&"file".into(), vec![0; bytes].into()).await })
    }
}

/// The client limits its retries by real time, so here it makes them all.
fn assert_failed_after_tries(seconds: u64, each_try: u64) {
    assert!((each_try..6 * each_try + 120).contains(&seconds), "{seconds}");
}

/// Moves the clock until the task has failed, and returns how many seconds that took.
async fn seconds_to_fail<T>(task: JoinHandle<object_store::Result<T>>) -> u64 {
    let began = Instant::now();
    while !task.is_finished() {
        assert!(began.elapsed().as_secs() < 3600, "it never gave up");
        advance(Duration::from_secs(1)).await;
    }
    assert!(task.await.unwrap().is_err());
    began.elapsed().as_secs()
}

#[tokio::test(start_paused = true)]
async fn a_download_that_keeps_arriving_may_take_minutes() {
    let bucket = Bucket::with(&[]).await;
    let (mut link, found) = bucket.download().await;
    let mut pieces = found.into_stream();
    for byte in 0..10 {
        let send = async {
            advance(GAP).await;
            link.write_all(&[byte]).await.unwrap();
        };
        let (piece, ()) = tokio::join!(pieces.next(), send);
        assert_eq!(piece.unwrap().unwrap(), [byte].as_slice());
    }
    assert!(pieces.next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn a_reader_may_pause_for_longer_than_the_store_may() {
    let bucket = Bucket::with(&[]).await;
    let (mut link, found) = bucket.download().await;
    let mut pieces = found.into_stream();
    for byte in 0..2 {
        link.write_all(&[byte]).await.unwrap();
        assert_eq!(pieces.next().await.unwrap().unwrap(), [byte].as_slice());
        advance(10 * SILENCE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stalled_download_fails_and_the_settings_can_say_when() {
    let cases: [(&[(&str, &str)], u64); 3] =
        [(&[], 30), (&[("timeout", "100s")], 100), (&[("timeout", "10s")], 10)];
    for (settings, expected) in cases {
        let bucket = Bucket::with(settings).await;
        let (_link, found) = bucket.download().await;
        let seconds = seconds_to_fail(tokio::spawn(found.bytes())).await;
        assert!((expected..expected + 5).contains(&seconds), "{settings:?}: {seconds}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_that_never_answers_a_download_fails_it() {
    let bucket = Bucket::with(&[]).await;
    let store = bucket.store.clone();
    let download = tokio::spawn(async move { store.get(&"file".into()).await });
    let _link = bucket.request().await;
    assert_failed_after_tries(seconds_to_fail(download).await, 30);
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_keeps_moving_may_take_minutes() {
    let bucket = Bucket::with(&[]).await;
    let upload = bucket.upload(10 * MIB);
    let mut link = bucket.request().await;
    let mut piece = vec![0; MIB / 4];
    for _ in 0..40 {
        advance(GAP).await;
        link.read_exact(&mut piece).await.unwrap();
    }
    link.write_all(b"HTTP/1.1 200 OK\r\netag: \"1\"\r\ncontent-length: 0\r\n\r\n").await.unwrap();
    upload.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_store_that_never_answers_an_upload_fails_it() {
    let bucket = Bucket::with(&[]).await;
    let upload = bucket.upload(MIB);
    let mut link = bucket.request().await;
    link.read_exact(&mut vec![0; MIB]).await.unwrap();
    assert_failed_after_tries(seconds_to_fail(upload).await, 30 + 128);
}
