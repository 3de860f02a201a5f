//! The kit that the scenarios in `suite/` are written with. It panics freely: that is how a test fails.

pub mod balancer;
pub mod browser;
pub mod client;
pub mod database;
pub mod database_link;
pub mod forward_proxy;
pub mod github;
pub mod http;
pub mod hub;
pub mod phone;
pub mod ports;
pub mod postgres;
pub mod processes;
pub mod provider;
pub mod proxy;
pub mod raw_device;
pub mod receiver;
pub mod s3;
pub mod scripted_hub;
pub mod simulation;
pub mod small_disk;
pub mod stalled;
pub mod story;
mod templates;
pub mod time;
pub mod tls;
pub mod workbook;

pub const IT: &str = "it@example.com";
/// The approver for Confidential.
pub const ICT: &str = "ict@example.com";
/// The approver for Secret.
pub const CHIEF: &str = "gceo@example.com";
pub const HEAD_NORTH: &str = "head.north@example.com";
pub const HEAD_SOUTH: &str = "head.south@example.com";
pub const OP1: &str = "op1.north@example.com";
pub const OP2: &str = "op2.north@example.com";
pub const OP_SOUTH: &str = "op1.south@example.com";
pub const STAFF: &str = "staff@example.org";
pub const OTHER_IT: &str = "it@example.net";

/// Makes two tests of each `async fn name(db: Db)`: one on SQLite and one on PostgreSQL.
#[macro_export]
macro_rules! on_both {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn sqlite() {
                super::$name($crate::database::Db::Sqlite).await;
            }

            #[tokio::test]
            async fn postgres() {
                if $crate::database::has_postgres() {
                    let db = $crate::database::Db::postgres().await;
                    super::$name(db.clone()).await;
                    db.remove().await;
                }
            }
        }
    )+};
}

/// Whether `tool` is there. Under `CI=true` its absence fails the test; elsewhere it is named.
pub fn needs(tool: &str, is_there: bool) -> bool {
    if !is_there {
        assert!(
            std::env::var("CI").as_deref() != Ok("true"),
            "{tool} is not installed, and CI skips nothing"
        );
        // Past the test harness's capture, so that it is always seen.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("SKIPPED: {tool} is not installed\n").as_bytes(),
        )
        .unwrap();
    }
    is_there
}

pub fn on_path(program: &str) -> Option<std::path::PathBuf> {
    let folders =
        std::env::split_paths(&std::env::var_os("PATH")?).chain(["/usr/sbin".into()]).collect::<Vec<_>>();
    folders.into_iter().map(|folder| folder.join(program)).find(|path| path.exists())
}

/// Every file under `folder`.
pub fn files_in(folder: &std::path::Path) -> Vec<std::path::PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// Whether any file under `folder` holds these bytes. It reads through another process, because closing
/// a SQLite file in this one would drop this one's locks on it.
pub fn folder_holds(folder: &std::path::Path, needle: &str) -> bool {
    let grep = std::process::Command::new("grep").args(["-rqaF", "--", needle]).arg(folder).status().unwrap();
    assert!(matches!(grep.code(), Some(0 | 1)), "grep failed");
    grep.success()
}

pub fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    let _ = std::fs::remove_dir_all(to);
    assert!(std::process::Command::new("cp").arg("-a").arg(from).arg(to).status().unwrap().success());
}

/// A small seeded generator (SplitMix64), so that a failure can be run again.
pub struct Seeded(pub u64);

impl Seeded {
    pub fn number(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ (mixed >> 31)
    }

    pub fn below(&mut self, end: usize) -> usize {
        (self.number() % end as u64) as usize
    }

    pub fn chance(&mut self, percent: usize) -> bool {
        self.below(100) < percent
    }

    /// Bytes that do not compress, like a photo's.
    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(length + 8);
        while bytes.len() < length {
            bytes.extend_from_slice(&self.number().to_le_bytes());
        }
        bytes.truncate(length);
        bytes
    }
}

/// Runs `work` to its end on a thread and a runtime of its own, so that code that cannot await can call it.
/// No task that `work` spawns outlives the call.
pub fn wait_for<T: Send>(work: impl AsyncFnOnce() -> T + Send) -> T {
    let run = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work());
    let outcome = std::thread::scope(|threads| threads.spawn(run).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Waits for something that another task or process is about to do. The limit only ends a failing test.
pub async fn eventually<T>(what: &str, mut look: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..2400 {
        if let Some(found) = look().await {
            return found;
        }
        tokio::time::sleep(std::time::Duration::from_millis(25)).await;
    }
    panic!("waited a minute for {what}");
}

/// The Python that has the packages of `peers/requirements.txt`.
pub fn peers_python() -> Option<std::path::PathBuf> {
    let python = processes::binary("fieldpass").parent().unwrap().join("../tools/peers/bin/python");
    needs("the Python packages of tests/peers", python.exists()).then_some(python)
}
