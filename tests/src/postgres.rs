//! A real PostgreSQL server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use crate::ports::free_port;
use crate::{eventually, on_path};

pub fn programs() -> Option<PathBuf> {
    let debian = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .map(|version| version.unwrap().path().join("bin"));
    debian
        .filter(|bin| bin.join("initdb").exists())
        .max()
        .or_else(|| Some(on_path("initdb")?.parent()?.into()))
}

fn major_version() -> u32 {
    static VERSION: OnceLock<u32> = OnceLock::new();
    *VERSION.get_or_init(|| {
        let printed = Command::new(programs().unwrap().join("postgres")).arg("--version").output().unwrap();
        let words = String::from_utf8(printed.stdout).unwrap();
        words.split(|letter: char| !letter.is_ascii_digit()).find_map(|digits| digits.parse().ok()).unwrap()
    })
}

/// Prints the server's process id. Each line that it reads is a signal to stop the server with, and the line after
/// starts it again. When its input ends, however this process ends, it stops the server and removes its files.
const KEEPER: &str = r#"
    data=$(mktemp -d /tmp/fieldpass-postgres.XXXXXX) || exit
    "$0/initdb" -D "$data" -U postgres -A trust -E UTF8 --no-locale --no-sync >/dev/null || exit
    while :; do
        "$0/postgres" -D "$data" -p "$1" -h 127.0.0.1 -k "$data" -c "fsync=$2" -N 400 >>"$data/log" 2>&1 &
        echo $!
        read -r signal; kill "-${signal:-QUIT}" $!; wait
        read -r _ || break
    done
    rm -rf "$data""#;

pub struct Cluster {
    port: u16,
    keeper: Child,
    pub pid: u32,
}

impl Cluster {
    /// Without `syncs` it outlives a crash of its own, but not of the machine.
    pub fn start(syncs: bool) -> Self {
        let (port, mut keeper) = (free_port(), Command::new("sh"));
        keeper.args(["-c", KEEPER]).arg(programs().unwrap()).args([port.to_string(), syncs.to_string()]);
        keeper.current_dir("/").stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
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
        let mut cluster = Self { port, keeper: keeper.spawn().unwrap(), pid: 0 };
        cluster.read_pid();
        cluster
    }

    fn read_pid(&mut self) {
        let mut line = String::new();
        BufReader::new(self.keeper.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        self.pid = line.trim().parse().expect("PostgreSQL did not start");
    }

    /// `INT` stops it cleanly, and `QUIT` as a crash does.
    pub async fn stop(&mut self, signal: &str) {
        writeln!(self.keeper.stdin.as_mut().unwrap(), "{signal}").unwrap();
        let process = PathBuf::from(format!("/proc/{}", self.pid));
        eventually("PostgreSQL to stop", async || (!process.exists()).then_some(())).await;
    }

    pub async fn resume(&mut self) {
        writeln!(self.keeper.stdin.as_mut().unwrap()).unwrap();
        self.read_pid();
        self.administer(&[]).await;
    }

    pub fn url_of(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}?sslmode=disable", self.port)
    }

    pub async fn administer(&self, statements: &[String]) {
        self.run_in("postgres", statements).await;
    }

    pub async fn run_in(&self, database: &str, statements: &[String]) {
        let connect = async || PgConnection::connect(&self.url_of(database)).await.ok();
        let mut connection = eventually("PostgreSQL to start", connect).await;
        for statement in statements {
            sqlx::raw_sql(AssertSqlSafe(statement.as_str())).execute(&mut connection).await.unwrap();
        }
    }

    /// Makes `database` as a copy of `template`, to which nobody may be connected.
    pub async fn copy(&self, template: &str, database: &str) {
        // From version 15 a copy goes through the log unless told otherwise, which is slower.
        let strategy = if major_version() >= 15 { "STRATEGY FILE_COPY" } else { "" };
        self.administer(&[format!("CREATE DATABASE {database} TEMPLATE {template} {strategy}")]).await;
    }

    /// Returns the URL of a new, empty database.
    pub async fn create(&self, database: &str) -> String {
        self.administer(&[format!("CREATE DATABASE {database}")]).await;
        self.url_of(database)
    }
}
