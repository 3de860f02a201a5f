//! The real binaries, as their users run them.

use std::ffi::OsStr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::browser::Browser;
use crate::client::Site;
use crate::database::Db;
use crate::eventually;
use crate::http::{get, text};
pub use crate::ports::free_port;

/// From `FIELDPASS_BIN`, or else from the build that this program is part of.
pub fn binary(name: &str) -> PathBuf {
    let here = std::env::current_exe().unwrap();
    let folders = std::env::var_os("FIELDPASS_BIN")
        .map(PathBuf::from)
        .into_iter()
        .chain(here.ancestors().take(3).map(Into::into));
    folders
        .map(|folder| folder.join(name))
        .find(|path| path.is_file())
        .unwrap_or_else(|| panic!("{name} is not built: run `make build` first"))
}

pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("FIELDPASS_")) {
        command.env_remove(name);
    }
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command
}

/// `launcher` is the start of a command line that runs the program, or nothing.
fn launched(launcher: &[String], program: &Path) -> Command {
    let Some((first, rest)) = launcher.split_first() else { return command(program) };
    let mut command = command(first);
    command.args(rest).arg(program);
    command
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub async fn from(command: &mut Command, input: &[u8]) -> Self {
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // A program may rightly stop reading.
        let feed = async move { drop(stdin.write_all(input).await) };
        Self::of(tokio::join!(feed, child.wait_with_output()).1.unwrap())
    }

    pub fn of(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { code: output.status.code().unwrap_or(-1), out: text(output.stdout), err: text(output.stderr) }
    }

    /// Each line of standard output, which must all be JSON.
    pub fn lines(&self) -> Vec<Value> {
        self.out
            .lines()
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {self:?}")))
            .collect()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.code, 0, "{self:?}");
        self.lines().pop().unwrap()
    }

    #[track_caller]
    pub fn says(&self, words: &str) -> &Self {
        assert!(self.code == 0 && self.out.contains(words), "expected success and {words:?}: {self:?}");
        self
    }

    #[track_caller]
    pub fn fails(&self, code: i32, saying: &str) {
        assert!(
            self.code == code && self.err.contains(saying),
            "expected exit {code} and {saying:?}: {self:?}"
        );
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), signal).unwrap();
}

/// `fieldpass demo`.
pub struct HubProcess {
    site: Site,
    pub data: PathBuf,
    pub listen: String,
    pub arguments: Vec<String>,
    /// The built operator app, if it is to serve one.
    pub operator_app: Option<PathBuf>,
    pub environment: Vec<(&'static str, String)>,
    /// The start of a command line that runs the hub, or nothing.
    pub launcher: Vec<String>,
    /// Where the launcher makes `data` appear, if that is elsewhere.
    pub data_as_launched: Option<PathBuf>,
    pub child: Option<Child>,
}

impl Deref for HubProcess {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl HubProcess {
    /// Not yet started.
    pub fn new(data: &Path, db: &Db, port: u16) -> Self {
        let listen = format!("127.0.0.1:{port}");
        let arguments = db.url().into_iter().flat_map(|url| ["--database-url".into(), url]).collect();
        Self {
            site: Site::new(format!("http://{listen}"), data),
            data: data.into(),
            listen,
            arguments,
            operator_app: None,
            environment: Vec::new(),
            launcher: Vec::new(),
            data_as_launched: None,
            child: None,
        }
    }

    pub async fn start(data: &Path, db: &Db) -> Self {
        let mut hub = Self::new(data, db, free_port());
        hub.resume().await;
        hub
    }

    /// One of several behind `public_url`. Not yet started.
    pub fn node(data: &Path, database_url: &str, public_url: &str) -> Self {
        let arguments = ["--database-url", database_url, "--public-url", public_url].map(Into::into).into();
        Self { arguments, ..Self::new(data, &Db::Sqlite, free_port()) }
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().unwrap().id().unwrap()
    }

    pub fn spawn(&mut self) {
        let mut demo = launched(&self.launcher, &binary("fieldpass"));
        let data = self.data_as_launched.as_ref().unwrap_or(&self.data);
        demo.args(["demo", "--listen", &self.listen, "--data"]).arg(data).args(&self.arguments);
        demo.envs(self.operator_app.iter().map(|folder| ("FIELDPASS_OPERATOR_APP__FOLDER", folder)));
        demo.envs(self.environment.clone());
        self.child = Some(demo.stdout(Stdio::null()).stderr(Stdio::inherit()).spawn().unwrap());
    }

    pub async fn ready(&mut self) {
        let (ready, child) = (self.site.at("/readyz"), self.child.as_mut().unwrap());
        eventually("the hub to be ready", async || {
            assert!(child.try_wait().unwrap().is_none(), "the hub has exited");
            get(&ready).try_send().await.ok().filter(|reply| reply.status == 200)
        })
        .await;
        self.site = Site::new(self.site.url.clone(), &self.data);
    }

    pub async fn resume(&mut self) {
        self.spawn();
        self.ready().await;
    }

    pub async fn stop(&mut self) {
        let mut child = self.child.take().unwrap();
        signal(&child, Signal::TERM);
        assert!(child.wait().await.unwrap().success());
    }

    pub fn pause(&self) {
        signal(self.child.as_ref().unwrap(), Signal::STOP);
    }

    pub fn unpause(&self) {
        signal(self.child.as_ref().unwrap(), Signal::CONT);
    }

    /// `kill -9`.
    pub async fn kill(&mut self) {
        self.child.take().unwrap().kill().await.unwrap();
    }
}

/// `fieldpass-agent --json`, with a folder and a key file of its own.
#[derive(Clone)]
pub struct AgentCli {
    pub dir: PathBuf,
    pub key_file: PathBuf,
    /// The start of a command line that runs the agent, or nothing.
    pub launcher: Vec<String>,
    /// Another build of the agent, to run in place of today's.
    pub program: Option<PathBuf>,
}

impl AgentCli {
    pub fn new(folder: &Path) -> Self {
        Self {
            dir: folder.join("agent"),
            key_file: folder.join("agent.key"),
            launcher: Vec::new(),
            program: None,
        }
    }

    pub async fn ready(folder: &Path, hub: &Site, operator: &str) -> Self {
        let agent = Self::new(folder);
        agent.run(&["enroll", &hub.link().await]).await.ok();
        agent.login(operator).await.ok();
        agent
    }

    pub fn in_words(&self, arguments: &[&str]) -> Command {
        let program = self.program.clone().unwrap_or_else(|| binary("fieldpass-agent"));
        let mut agent = launched(&self.launcher, &program);
        agent.arg("--dir").arg(&self.dir).arg("--key-file").arg(&self.key_file).args(arguments);
        agent
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        self.in_words(&[&["--json"], arguments].concat())
    }

    pub async fn run(&self, arguments: &[&str]) -> Ran {
        self.feed(arguments, b"").await
    }

    pub async fn feed(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
        Ran::from(&mut self.command(arguments), input.as_ref()).await
    }

    pub async fn login(&self, email: &str) -> Ran {
        let url = text(&self.run(&["login", "--begin", "--hint", email]).await.ok()["url"]);
        self.run(&["login", "--finish", Browser::default().walk(&url).await.back_at_app().as_str()]).await
    }

    pub async fn status(&self) -> Value {
        self.run(&["status"]).await.ok()
    }
}

/// `fieldpass`, on this data.
pub async fn fieldpass(arguments: &[&str], data: &Path, db: &Db) -> Ran {
    let mut hub = command(binary("fieldpass"));
    hub.args(arguments).arg("--data").arg(data);
    Ran::from(hub.args(db.url().into_iter().flat_map(|url| ["--database-url".into(), url])), b"").await
}
