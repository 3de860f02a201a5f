//! The real agent on a phone whose keys, clock and link a test controls.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fieldpass_agent_core::{
    Agent, Captured, Clock, Error, Host, KeyError, LinkError, NewAttachment, Reading, Report, SecretStore,
    Sending, SoftwareKeys, State, Transport,
};
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{HOUR, Timestamp};
use http::{Request, Response};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::sync::oneshot;

use crate::browser::Browser;
use crate::client::REDIRECT;
use crate::http::agent_transport;
use crate::hub::{TestHub, scratch};
use crate::time::World;
use crate::{OP1, copy_folder};

#[derive(Clone, Default)]
pub struct Keychain(Arc<Mutex<Chain>>);

#[derive(Default)]
struct Chain {
    secrets: BTreeMap<String, Secret>,
    is_locked: bool,
    broken: Vec<String>,
}

impl Keychain {
    pub fn set_locked(&self, is_locked: bool) {
        self.0.lock().unwrap().is_locked = is_locked;
    }

    /// The keys that exist now fail from here on, for no stated reason.
    pub fn break_all(&self) {
        let mut chain = self.0.lock().unwrap();
        chain.broken = chain.secrets.keys().cloned().collect();
    }

    pub fn lose_all(&self) {
        self.0.lock().unwrap().secrets.clear();
    }

    pub fn count(&self) -> usize {
        self.0.lock().unwrap().secrets.len()
    }

    fn open<T>(&self, work: impl FnOnce(&mut BTreeMap<String, Secret>) -> T) -> Result<T, KeyError> {
        let mut chain = self.0.lock().unwrap();
        if chain.is_locked { Err(KeyError::Locked) } else { Ok(work(&mut chain.secrets)) }
    }
}

impl SecretStore for Keychain {
    fn get(&self, alias: &str) -> Result<Secret, KeyError> {
        if self.0.lock().unwrap().broken.iter().any(|broken| broken == alias) {
            return Err(KeyError::Failed("error 17".into()));
        }
        self.open(|secrets| secrets.get(alias).cloned())?.ok_or(KeyError::Gone)
    }

    fn put(&self, alias: &str, secret: &Secret) -> Result<(), KeyError> {
        self.open(|secrets| drop(secrets.insert(alias.into(), secret.clone())))
    }

    fn remove(&self, alias: &str) -> Result<(), KeyError> {
        self.open(|secrets| drop(secrets.remove(alias)))
    }
}

pub struct PhoneClock {
    world: World,
    /// How far the wall clock is out, the number of this boot, and when it was.
    state: Mutex<(i64, u32, Timestamp)>,
}

impl PhoneClock {
    pub fn new(world: &World) -> Self {
        Self { world: world.clone(), state: Mutex::new((0, 1, world.now() - HOUR)) }
    }

    pub fn set_error(&self, millis: i64) {
        self.state.lock().unwrap().0 = millis;
    }

    /// The boot id changes with no restart, as Apple's boot time does when the clock is set.
    pub fn change_boot_id(&self) {
        self.state.lock().unwrap().1 += 1;
    }

    fn reboot(&self) {
        let mut state = self.state.lock().unwrap();
        *state = (state.0, state.1 + 1, self.world.now());
    }
}

impl Clock for PhoneClock {
    fn read(&self) -> Reading {
        let ((error, boot, booted_at), now) = (*self.state.lock().unwrap(), self.world.now());
        Reading { wall: now.shifted(error), elapsed: now.since(booted_at), boot: boot.to_string() }
    }
}

type Exchange = Result<Response<Vec<u8>>, LinkError>;

type Alteration = Box<dyn FnOnce(&mut Response<Vec<u8>>) + Send>;

/// What the link does to one request.
pub enum Fault {
    None,
    Offline,
    DropRequest,
    DropReply,
    TimeOut,
    /// The hub gets it twice, and the agent gets the second reply.
    Duplicate,
    /// It is lost for now. [`Link::deliver_late`] hands it to the hub.
    Delay,
    /// Something on the path answers, and the hub never sees it.
    Answer(Response<Vec<u8>>),
    AlterRequest(fn(&mut Vec<u8>)),
    AlterReply(Alteration),
    /// The hub handles it, the first channel is told, and the reply waits for the second.
    HoldReply(oneshot::Sender<()>, oneshot::Receiver<()>),
}

pub fn answer(status: u16, body: impl Into<Vec<u8>>) -> Fault {
    Fault::Answer(Response::builder().status(status).body(body.into()).unwrap())
}

type Policy = Box<dyn FnMut(&Request<Vec<u8>>) -> Fault + Send>;

pub struct Link {
    real: Box<dyn Transport>,
    policy: Mutex<Policy>,
    delayed: Mutex<VecDeque<Request<Vec<u8>>>>,
    /// The path and size of each request.
    pub log: Mutex<Vec<(String, usize)>>,
    /// Each reply that came from the hub.
    pub replies: Mutex<Vec<Response<Vec<u8>>>>,
}

impl Link {
    pub fn set(&self, policy: impl FnMut(&Request<Vec<u8>>) -> Fault + Send + 'static) {
        *self.policy.lock().unwrap() = Box::new(policy);
    }

    /// Applies `fault` to every request whose path contains `path`.
    pub fn on(&self, path: &'static str, mut fault: impl FnMut() -> Fault + Send + 'static) {
        self.set(move |request| if request.uri().path().contains(path) { fault() } else { Fault::None });
    }

    /// Holds back the next reply on `path`. The first channel says when, and the second releases it.
    pub fn hold_next(&self, path: &'static str) -> (oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((tell, held), (release, released)) = (oneshot::channel(), oneshot::channel());
        let mut once = Some(Fault::HoldReply(tell, released));
        self.on(path, move || once.take().unwrap_or(Fault::None));
        (held, release)
    }

    pub fn heal(&self) {
        self.set(|_| Fault::None);
    }

    pub fn cut(&self) {
        self.set(|_| Fault::Offline);
    }

    pub fn requests_to(&self, path: &str) -> usize {
        self.log.lock().unwrap().iter().filter(|(asked, _)| asked.contains(path)).count()
    }

    /// The status that the hub gave the oldest delayed request.
    pub async fn deliver_late(&self) -> Option<u16> {
        let request = self.delayed.lock().unwrap().pop_front()?;
        Some(self.real.send(request, HOUR).await.ok()?.status().as_u16())
    }

    async fn carry(&self, mut request: Request<Vec<u8>>, patience: Duration) -> Exchange {
        self.log.lock().unwrap().push((request.uri().path().into(), request.body().len()));
        let fault = (self.policy.lock().unwrap())(&request);
        let broken = || Err(LinkError::Broken("the test broke the link".into()));
        let hub = async |request| {
            self.real
                .send(request, patience + HOUR)
                .await
                .inspect(|reply| self.replies.lock().unwrap().push(reply.clone()))
        };
        match fault {
            Fault::None => hub(request).await,
            Fault::Offline => Err(LinkError::Offline("the test cut the link".into())),
            Fault::DropRequest => broken(),
            Fault::DropReply => hub(request).await.and(broken()),
            Fault::TimeOut => Err(LinkError::TimedOut),
            Fault::Duplicate => hub(request.clone()).await.and(hub(request).await),
            Fault::Delay => {
                self.delayed.lock().unwrap().push_back(request);
                broken()
            }
            Fault::Answer(reply) => Ok(reply),
            Fault::AlterRequest(alter) => {
                alter(request.body_mut());
                request.headers_mut().remove("content-length");
                hub(request).await
            }
            Fault::AlterReply(alter) => {
                let mut reply = hub(request).await?;
                alter(&mut reply);
                Ok(reply)
            }
            Fault::HoldReply(tell, released) => {
                let reply = hub(request).await;
                let _ = tell.send(());
                released.await.map_or_else(|_| broken(), |()| reply)
            }
        }
    }
}

impl Transport for Link {
    fn send(&self, request: Request<Vec<u8>>, patience: Duration) -> Sending<'_> {
        Box::pin(self.carry(request, patience))
    }
}

pub struct Phone {
    agent: Agent,
    pub dir: PathBuf,
    pub keys: Keychain,
    pub clock: Arc<PhoneClock>,
    pub link: Arc<Link>,
    folder: TempDir,
}

impl Deref for Phone {
    type Target = Agent;

    fn deref(&self) -> &Agent {
        &self.agent
    }
}

impl Phone {
    pub fn new(world: &World) -> Self {
        Self::with_transport(world, agent_transport())
    }

    pub fn with_transport(world: &World, transport: impl Transport + 'static) -> Self {
        let folder = scratch();
        let (dir, keys) = (folder.path().join("agent"), Keychain::default());
        let clock = Arc::new(PhoneClock::new(world));
        let link = Arc::new(Link {
            real: Box::new(transport),
            policy: Mutex::new(Box::new(|_| Fault::None)),
            delayed: Mutex::default(),
            log: Mutex::default(),
            replies: Mutex::default(),
        });
        let host = Host {
            keys: Arc::new(SoftwareKeys(keys.clone())),
            clock: clock.clone(),
            transport: link.clone(),
        };
        Self { agent: Agent::open(&dir, host).unwrap(), dir, keys, clock, link, folder }
    }

    /// Enrolled at the north plant, with its first operator signed in.
    pub async fn ready(hub: &TestHub) -> Self {
        let phone = Self::new(&hub.world);
        phone.enroll(&hub.link().await).await.unwrap();
        phone.login(OP1).await.unwrap();
        phone
    }

    /// Another process on the same phone.
    pub fn process(&self) -> Agent {
        Agent::open(&self.dir, self.host()).unwrap()
    }

    pub fn host(&self) -> Host {
        Host {
            keys: Arc::new(SoftwareKeys(self.keys.clone())),
            clock: self.clock.clone(),
            transport: self.link.clone(),
        }
    }

    /// Ends the app's process and starts another.
    pub fn restart(&mut self) {
        self.agent = self.process();
    }

    pub fn reboot(&mut self) {
        self.clock.reboot();
        self.restart();
    }

    pub fn back_up(&mut self) {
        self.restart();
        copy_folder(&self.dir, &self.folder.path().join("backup"));
    }

    pub fn restore(&mut self) {
        self.restart();
        copy_folder(&self.folder.path().join("backup"), &self.dir);
    }

    /// The address that the browser ends at.
    pub async fn browse(&self, email: &str) -> Result<String, Error> {
        Ok(Browser::default()
            .walk(self.begin_login(REDIRECT, Some(email))?.as_str())
            .await
            .back_at_app()
            .into())
    }

    pub async fn login(&self, email: &str) -> Result<(), Error> {
        self.finish_login(&self.browse(email).await?).await.map(drop)
    }

    #[track_caller]
    pub fn id(&self) -> DeviceId {
        self.status().unwrap().device_id.unwrap()
    }

    #[track_caller]
    pub fn is(&self, state: State) {
        assert_eq!(self.state().unwrap(), state, "{:?}", self.status().unwrap().message);
    }

    #[track_caller]
    pub fn pending(&self) -> u64 {
        self.status().unwrap().pending
    }

    #[track_caller]
    pub fn take(&self, payload: Value) -> Captured {
        self.capture("reading", payload.to_string().as_bytes(), &[]).unwrap()
    }

    /// Returns the ids.
    #[track_caller]
    pub fn take_readings(&self, count: usize) -> Vec<String> {
        let payloads: Vec<String> =
            (0..count).map(|n| json!({ "meter": "M-7", "n": n }).to_string()).collect();
        let captured = self
            .capture_many("reading", &payloads.iter().map(String::as_bytes).collect::<Vec<_>>(), &[])
            .unwrap();
        captured.iter().map(|one| one.id.to_string()).collect()
    }

    pub fn file(&self, name: &str, content: &[u8]) -> NewAttachment {
        let path = self.folder.path().join(fieldpass_protocol::random::text::<9>());
        std::fs::write(&path, content).unwrap();
        NewAttachment { path, name: name.into(), media_type: "image/jpeg".into() }
    }

    #[track_caller]
    pub fn take_photo(&self, content: &[u8]) -> Captured {
        self.capture("hazard", b"{}", &[self.file("photo.jpg", content)]).unwrap()
    }

    /// Syncs, and returns how many were delivered and how many held.
    pub async fn synced(&self) -> (u64, u64) {
        let Report { delivered, held, pending, .. } = self.sync().await.unwrap();
        assert_eq!(pending, 0);
        (delivered, held)
    }

    #[track_caller]
    pub fn order_keys(&self) -> Vec<String> {
        self.read("orders").unwrap().into_iter().map(|document| document.key).collect()
    }

    /// The agent's database, for a test to damage or inspect once it has called [`Phone::restart`].
    pub fn database(&self) -> PathBuf {
        let is_store = |path: &PathBuf| {
            path.file_name()
                .unwrap()
                .to_str()
                .is_some_and(|name| name.starts_with("store-") && name.ends_with(".db"))
        };
        crate::files_in(&self.dir).into_iter().find(is_store).unwrap()
    }

    pub fn rows(&self, table: &str) -> i64 {
        rusqlite::Connection::open(self.database())
            .unwrap()
            .query_row(&format!("SELECT COUNT(*) FROM {table}"), [], |row| row.get(0))
            .unwrap()
    }
}

/// Checks that `result` is a refusal in `state`, and returns its sentence.
#[track_caller]
pub fn not_allowed<T>(result: Result<T, Error>, state: State) -> String {
    match result {
        Err(Error::NotAllowed { state: found, message }) if found == state => message,
        Err(other) => panic!("expected a refusal in {state}, got {other:?}"),
        Ok(_) => panic!("expected a refusal in {state}, but it was allowed"),
    }
}

#[track_caller]
pub fn unreachable<T>(result: Result<T, Error>) {
    match result {
        Err(Error::Unreachable { .. }) => {}
        Err(other) => panic!("expected the hub to be unreachable, got {other:?}"),
        Ok(_) => panic!("expected the hub to be unreachable, but it worked"),
    }
}
