//! The two databases. PostgreSQL is a real server, started once for each test process on loopback.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row, SqliteConnection};

use crate::processes::free_port;
use crate::{eventually, needs, on_path};

#[derive(Clone)]
pub enum Db {
    Sqlite,
    /// An empty database of this name.
    Postgres(String),
}

struct Server {
    port: u16,
    /// A shell that stops the server and removes its files when this process ends, however it ends.
    _keeper: Child,
}

fn programs() -> Option<PathBuf> {
    let debian = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .map(|version| version.unwrap().path().join("bin"));
    debian
        .filter(|bin| bin.join("initdb").exists())
        .max()
        .or_else(|| Some(on_path("initdb")?.parent()?.into()))
}

pub fn has_postgres() -> bool {
    needs("PostgreSQL", programs().is_some())
}

fn server() -> &'static Server {
    static SERVER: OnceLock<Server> = OnceLock::new();
    SERVER.get_or_init(|| {
        let port = free_port();
        let script = r#"
            data=$(mktemp -d /tmp/fieldpass-postgres.XXXXXX) || exit
            "$0/initdb" -D "$data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null || exit
            "$0/postgres" -D "$data" -p "$1" -h 127.0.0.1 -k "$data" -F -N 400 >"$data/log" 2>&1 &
            read -r _; kill -QUIT $!; wait; rm -rf "$data""#;
        let mut keeper = Command::new("sh");
        keeper.args(["-c", script]).arg(programs().unwrap()).arg(port.to_string());
        keeper.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::null()).process_group(0);
        // PostgreSQL refuses to run as root.
        if rustix::process::geteuid().is_root() {
            let id = |flag| {
                String::from_utf8(Command::new("id").args([flag, "nobody"]).output().unwrap().stdout)
                    .unwrap()
                    .trim()
                    .parse()
                    .unwrap()
            };
            keeper.uid(id("-u")).gid(id("-g"));
        }
        Server { port, _keeper: keeper.spawn().unwrap() }
    })
}

fn url_of(name: &str) -> String {
    format!("postgres://postgres@127.0.0.1:{}/{name}?sslmode=disable", server().port)
}

async fn administer(statements: &[String]) {
    let mut connection =
        eventually("PostgreSQL to start", async || PgConnection::connect(&url_of("postgres")).await.ok())
            .await;
    for statement in statements {
        sqlx::raw_sql(AssertSqlSafe(statement.as_str())).execute(&mut connection).await.unwrap();
    }
}

impl Db {
    pub async fn postgres() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("hub_{}", NEXT.fetch_add(1, Ordering::SeqCst));
        administer(&[format!("CREATE DATABASE {name}")]).await;
        Self::Postgres(name)
    }

    /// Another empty database of the same kind.
    pub async fn fresh(&self) -> Self {
        if self.url().is_some() { Self::postgres().await } else { Self::Sqlite }
    }

    pub fn url(&self) -> Option<String> {
        match self {
            Self::Sqlite => None,
            Self::Postgres(name) => Some(url_of(name)),
        }
    }

    /// Runs SQL behind the hub's back, and returns the first column of each row, which must be text.
    pub async fn sql(&self, data: &Path, statement: &str) -> sqlx::Result<Vec<String>> {
        let statement = sqlx::raw_sql(AssertSqlSafe(statement));
        match self.url() {
            Some(url) => statement
                .fetch_all(&mut PgConnection::connect(&url).await?)
                .await?
                .iter()
                .map(|row| row.try_get(0))
                .collect(),
            None => {
                let mut connection =
                    SqliteConnection::connect(&format!("sqlite:{}", data.join("hub.db").display())).await?;
                let rows = statement.fetch_all(&mut connection).await;
                connection.close().await?;
                rows?.iter().map(|row| row.try_get(0)).collect()
            }
        }
    }

    /// Everything in the database, as text to search.
    pub async fn dump(&self, data: &Path) -> String {
        let bytes = match self.url() {
            Some(url) => Command::new(programs().unwrap().join("pg_dump")).arg(url).output().unwrap().stdout,
            None => {
                self.back_up(data).await;
                std::fs::read(data.join("backup.db")).unwrap()
            }
        };
        String::from_utf8_lossy(&bytes).into()
    }

    /// On PostgreSQL, the hub must be stopped.
    pub async fn back_up(&self, data: &Path) {
        match self {
            Self::Sqlite => {
                let _ = std::fs::remove_file(data.join("backup.db"));
                self.sql(data, &format!("VACUUM INTO '{}'", data.join("backup.db").display())).await.unwrap();
            }
            Self::Postgres(name) => {
                let disconnect = format!(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
                );
                administer(&[
                    disconnect,
                    format!("DROP DATABASE IF EXISTS {name}_backup"),
                    format!("CREATE DATABASE {name}_backup TEMPLATE {name}"),
                ])
                .await;
            }
        }
    }

    /// The hub must be stopped. Only the database goes back, as with a database's own tools.
    pub async fn restore(&self, data: &Path) {
        match self {
            Self::Sqlite => {
                for name in ["hub.db", "hub.db-wal", "hub.db-shm"] {
                    let _ = std::fs::remove_file(data.join(name));
                }
                std::fs::copy(data.join("backup.db"), data.join("hub.db")).unwrap();
            }
            Self::Postgres(name) => {
                administer(&[
                    format!("DROP DATABASE {name} WITH (FORCE)"),
                    format!("CREATE DATABASE {name} TEMPLATE {name}_backup"),
                ])
                .await
            }
        }
    }

    pub async fn remove(&self) {
        if let Self::Postgres(name) = self {
            administer(&[
                format!("DROP DATABASE {name} WITH (FORCE)"),
                format!("DROP DATABASE IF EXISTS {name}_backup"),
            ])
            .await;
        }
    }
}
