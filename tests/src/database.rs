//! The two databases. PostgreSQL is a real server, started once for each test process on loopback.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Once, OnceLock};

use rusqlite::fallible_iterator::FallibleIterator;
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

use crate::postgres::{Cluster, programs};
use crate::{needs, templates, wait_for};

#[derive(Clone)]
pub enum Db {
    Sqlite,
    Postgres(Arc<Database>),
}

/// One test's database on PostgreSQL. It is made at its first use: empty, unless [`Db::use_template`] comes first.
pub struct Database {
    name: String,
    made: Once,
}

impl Database {
    fn make_from(&self, template: &str) {
        self.made.call_once(|| wait_for(async || server().copy(template, &self.name).await));
    }

    fn name(&self) -> &str {
        self.make_from("template1");
        &self.name
    }
}

pub fn has_postgres() -> bool {
    needs("PostgreSQL", programs().is_some())
}

fn server() -> &'static Cluster {
    static SERVER: OnceLock<Cluster> = OnceLock::new();
    SERVER.get_or_init(|| Cluster::start(false))
}

async fn administer(statements: &[String]) {
    server().administer(statements).await;
}

fn on_sqlite(file: &Path, statements: &str) -> rusqlite::Result<Vec<String>> {
    let connection =
        rusqlite::Connection::open_with_flags(file, rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(std::time::Duration::from_secs(60))?;
    let (mut batch, mut found) = (rusqlite::Batch::new(&connection, statements), Vec::new());
    while let Some(mut statement) = batch.next()? {
        for text in statement.query_map([], |row| row.get(0))? {
            found.push(text?);
        }
    }
    Ok(found)
}

impl Db {
    pub async fn postgres() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("hub_{}", NEXT.fetch_add(1, Ordering::SeqCst));
        Self::Postgres(Arc::new(Database { name, made: Once::new() }))
    }

    /// Another empty database of the same kind.
    pub async fn fresh(&self) -> Self {
        match self {
            Self::Sqlite => Self::Sqlite,
            Self::Postgres(_) => Self::postgres().await,
        }
    }

    /// Gives a database that has not been used yet the hub's tables, so that a hub need not migrate it.
    /// `data` is the hub's folder, and must not exist yet.
    pub fn use_template(&self, data: &Path) {
        static POSTGRES: OnceLock<&str> = OnceLock::new();
        match self {
            Self::Sqlite => templates::copy_sqlite(data),
            Self::Postgres(database) => {
                database.make_from(POSTGRES.get_or_init(|| templates::make_postgres(server())))
            }
        }
    }

    pub fn url(&self) -> Option<String> {
        match self {
            Self::Sqlite => None,
            Self::Postgres(database) => Some(server().url_of(database.name())),
        }
    }

    /// Runs SQL behind the hub's back, and returns the first column of each row, which on SQLite must be text.
    pub async fn sql(&self, data: &Path, statements: &str) -> Result<Vec<String>, String> {
        let Some(url) = self.url() else {
            let (file, statements) = (data.join("hub.db"), statements.to_owned());
            let run = tokio::task::spawn_blocking(move || on_sqlite(&file, &statements));
            return run.await.unwrap().map_err(|error| error.to_string());
        };
        let run = async {
            let rows = sqlx::raw_sql(AssertSqlSafe(statements))
                .fetch_all(&mut PgConnection::connect(&url).await?)
                .await?;
            rows.iter().map(|row| row.try_get_unchecked(0)).collect::<sqlx::Result<_>>()
        };
        run.await.map_err(|error| error.to_string())
    }

    /// Keeps every writer waiting, as a stalled disk would, until the result is dropped.
    pub async fn stall(&self, data: &Path) -> Box<dyn Send> {
        let Some(url) = self.url() else {
            let file = data.join("hub.db");
            let begin = move || {
                let connection = rusqlite::Connection::open(file).unwrap();
                connection
                    .execute_batch("PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE")
                    .map(|()| connection)
                    .unwrap()
            };
            return Box::new(tokio::task::spawn_blocking(begin).await.unwrap());
        };
        let mut connection = PgConnection::connect(&url).await.unwrap();
        sqlx::raw_sql("SELECT pg_advisory_lock(7368690)").execute(&mut connection).await.unwrap();
        Box::new(connection)
    }

    /// Everything in the database, as text to search.
    pub async fn dump(&self, data: &Path) -> String {
        let bytes = match self.url() {
            Some(url) => {
                Command::new(programs().unwrap().join("pg_dump"))
                    .args(["--inserts", "--no-owner", &url])
                    .output()
                    .unwrap()
                    .stdout
            }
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
            Self::Postgres(database) => {
                let name = database.name();
                let disconnect = format!(
                    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
                );
                administer(&[disconnect, format!("DROP DATABASE IF EXISTS {name}_backup")]).await;
                server().copy(name, &format!("{name}_backup")).await;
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
            Self::Postgres(database) => {
                let name = database.name();
                administer(&[format!("DROP DATABASE {name} WITH (FORCE)")]).await;
                server().copy(&format!("{name}_backup"), name).await;
            }
        }
    }

    /// Each database that is left takes disk space, and a share of the server's vacuuming.
    pub async fn remove(&self) {
        if let Self::Postgres(database) = self {
            let name = &database.name;
            administer(&[
                format!("DROP DATABASE IF EXISTS {name} WITH (FORCE)"),
                format!("DROP DATABASE IF EXISTS {name}_backup"),
            ])
            .await;
        }
    }
}
