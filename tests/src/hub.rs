//! The real hub inside the test's process, on a port of its own, with a clock that the test sets.

use std::net::SocketAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fieldpass::{Hub, Mode, Settings};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::client::Site;
use crate::database::Db;
use crate::eventually;
use crate::ports::Port;
use crate::time::World;

pub struct TestHub {
    site: Site,
    pub world: World,
    pub db: Db,
    pub data: PathBuf,
    pub listen: SocketAddr,
    settings: String,
    running: Option<Running>,
    _folder: Arc<TempDir>,
    _port: Port,
}

struct Running {
    hub: Arc<Hub>,
    stop: oneshot::Sender<()>,
    served: JoinHandle<()>,
}

impl Deref for TestHub {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

/// In memory where there is such a file system, so that thousands of durable writes stay quick.
pub fn scratch() -> TempDir {
    let mut builder = tempfile::Builder::new();
    builder.prefix("fieldpass-");
    builder.tempdir_in("/dev/shm").or_else(|_| builder.tempdir()).unwrap()
}

impl TestHub {
    /// A hub with the demo's data.
    pub async fn start(db: Db) -> Self {
        Self::start_with(db, "").await
    }

    pub async fn start_with(db: Db, settings: &str) -> Self {
        let folder = scratch();
        db.use_template(&folder.path().join("hub"));
        Self::launch(db, Arc::new(folder), World::default(), settings.into()).await
    }

    /// On a copy of a data folder.
    pub async fn start_on(data: &Path, db: Db, settings: &str) -> Self {
        let folder = scratch();
        crate::copy_folder(data, &folder.path().join("hub"));
        Self::launch(db, Arc::new(folder), World::default(), settings.into()).await
    }

    /// A second node on the same data, with the same issuer.
    pub async fn another_node(&self) -> Self {
        self.another_node_with("").await
    }

    pub async fn another_node_with(&self, own_settings: &str) -> Self {
        let settings = format!("public_url = '{}'\n{own_settings}\n{}", self.url, self.settings);
        Self::launch(self.db.clone(), self._folder.clone(), self.world.clone(), settings).await
    }

    async fn launch(db: Db, folder: Arc<TempDir>, world: World, settings: String) -> Self {
        let data = folder.path().join("hub");
        let port = Port::claim();
        let listen = SocketAddr::from(([127, 0, 0, 1], port.number));
        let site = Site::new(String::new(), &data);
        let mut hub =
            Self { site, world, db, data, listen, settings, running: None, _folder: folder, _port: port };
        hub.resume().await;
        hub.site = Site::new(format!("http://{listen}"), &hub.data);
        hub
    }

    pub fn folder(&self) -> &Path {
        self._folder.path()
    }

    pub async fn resume(&mut self) {
        let mut settings = Settings::parse(&self.settings, std::iter::empty()).unwrap();
        settings.listen = self.listen;
        settings.database_url = settings.database_url.or(self.db.url().map(Into::into));
        // A socket that has just been closed lives on for a moment if a fork, or anything else, has hold of it.
        let listener = eventually("the port", async || TcpListener::bind(self.listen).await.ok()).await;
        let hub = Hub::open(&self.data, settings, Mode::Demo, Arc::new(self.world.clone())).await.unwrap();
        let (stop, stopped) = oneshot::channel();
        let served = tokio::spawn(fieldpass::serve(hub.clone(), listener, async { drop(stopped.await) }));
        self.running = Some(Running { hub, stop, served });
    }

    pub async fn stop(&mut self) {
        if let Some(Running { stop, served, .. }) = self.running.take() {
            drop(stop);
            served.await.unwrap();
        }
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.resume().await;
    }

    /// Restarts on the same data and the same port, with other settings.
    pub async fn restart_with(&mut self, settings: &str) {
        self.settings = settings.into();
        self.restart().await;
    }

    pub async fn back_up(&mut self) {
        self.stop().await;
        self.db.back_up(&self.data).await;
        self.resume().await;
    }

    pub async fn restore(&mut self) {
        self.stop().await;
        self.db.restore(&self.data).await;
        self.resume().await;
    }

    pub async fn sweep(&self) {
        self.try_sweep().await.unwrap();
    }

    pub async fn try_sweep(&self) -> Result<(), String> {
        fieldpass::keep_house(&self.running.as_ref().unwrap().hub).await.map_err(|error| error.to_string())
    }

    pub async fn sql(&self, statement: &str) -> Result<Vec<String>, String> {
        self.db.sql(&self.data, statement).await
    }

    pub async fn count(&self, table: &str) -> usize {
        self.sql(&format!("SELECT CAST(COUNT(*) AS TEXT) FROM {table}")).await.unwrap()[0].parse().unwrap()
    }

    /// Runs `statements` in a transaction on PostgreSQL, which keeps its locks until the result is dropped.
    pub async fn hold(&self, statements: &str) -> PgConnection {
        let mut connection = PgConnection::connect(&self.db.url().unwrap()).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("BEGIN; {statements}"))).execute(&mut connection).await.unwrap();
        connection
    }

    /// Returns once so many of PostgreSQL's sessions wait for a lock.
    pub async fn until_locked_out(&self, sessions: usize) {
        let waiting = "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
        eventually("sessions to wait for a lock", async || {
            (self.count(waiting).await >= sessions).then_some(())
        })
        .await;
    }

    /// The size of every table that a request can add to, to show that a bad one stored nothing.
    pub async fn census(&self) -> Vec<usize> {
        let tables = [
            "audit",
            "apps",
            "users",
            "grants",
            "devices",
            "enrollments",
            "sessions",
            "codes",
            "hub_sign_ins",
            "revocations",
            "captures",
            "batches",
            "chains",
            "documents",
            "spent_proofs",
        ];
        let counts: Vec<String> =
            tables.iter().map(|table| format!("SELECT CAST(COUNT(*) AS TEXT) FROM {table}")).collect();
        self.sql(&counts.join("; ")).await.unwrap().iter().map(|count| count.parse().unwrap()).collect()
    }
}
