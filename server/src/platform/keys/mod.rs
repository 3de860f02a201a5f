//! The hub's own keys: the root that agents pin, and the signing keys that it certifies.

mod jwt;
mod master;
pub mod ring_jwt;
pub mod rotation;
pub mod rsa;
mod set;
mod signing;

use std::sync::{Arc, PoisonError, RwLock};

use fieldpass_protocol::jws::BadJws;
use fieldpass_protocol::keys::KeyPair;
use fieldpass_protocol::moved::Moved;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::{Root, Statement};

pub use self::jwt::{AcceptedKeys, is_unexpired_own_jwt, jwt_key, verify_jwt};
pub use self::master::MasterKey;
pub use self::set::KeySet;
pub use self::signing::{AccessForm, Algorithm, SigningKey};
use crate::base::clock::Clock;
use crate::base::db::{Conn, Db, DbResult, ExclusiveTx, facts};
use crate::base::start_error::StartError;

const ROOT: &str = "root key";

pub struct Keys {
    pub master: MasterKey,
    pub root: Root,
    root_key: KeyPair,
    set: RwLock<Arc<KeySet>>,
    reload_lock: tokio::sync::Mutex<()>,
    clock: Arc<dyn Clock>,
}

/// A statement that the hub once signed.
pub struct VerifiedStatement<T> {
    pub statement: T,
    /// Its key has leaked since, so someone else may have made it.
    pub is_doubtful: bool,
}

fn open_root(master: &MasterKey, sealed: &[u8]) -> Result<KeyPair, StartError> {
    master
        .open(ROOT, sealed)
        .ok()
        .and_then(|pkcs8| KeyPair::from_pkcs8(&pkcs8).ok())
        .ok_or(StartError::WrongMasterKey)
}

impl Keys {
    /// Returns the root, or `None` if the database has no keys yet.
    pub async fn check_master_key(conn: &mut Conn, master: &MasterKey) -> Result<Option<Root>, StartError> {
        let sealed = facts::get(conn, ROOT).await?;
        sealed.map(|sealed| Ok(Root(open_root(master, &sealed)?.public()))).transpose()
    }

    /// Makes the keys on the first start, and after they were withdrawn.
    pub async fn load(
        tx: &mut ExclusiveTx,
        master: MasterKey,
        clock: Arc<dyn Clock>,
    ) -> Result<Self, StartError> {
        let sealed = facts::get_or_insert(tx, ROOT, master.seal(ROOT, &KeyPair::generate_pkcs8())).await?;
        let root_key = open_root(&master, &sealed)?;
        rotation::begin_epoch_if_keyless(tx, &master, clock.now()).await?;
        let set = RwLock::new(Arc::new(KeySet::read(tx, &master, &root_key).await?));
        Ok(Self {
            master,
            root: Root(root_key.public()),
            root_key,
            set,
            reload_lock: Default::default(),
            clock,
        })
    }

    /// The hub's time, which decides which key signs.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The key set as this node last read it, which is at most [`rotation::POLL_INTERVAL`] ago.
    pub fn set(&self) -> Arc<KeySet> {
        self.set.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The key set as the database has it now.
    pub async fn current(&self, db: &Db) -> DbResult<Arc<KeySet>> {
        let conn = &mut db.read();
        if set::version(conn).await? != self.set().version {
            // One at a time, so that an earlier read never replaces a later one.
            let _guard = self.reload_lock.lock().await;
            if set::version(conn).await? == self.set().version {
                return Ok(self.set());
            }
            let read = Arc::new(KeySet::read(conn, &self.master, &self.root_key).await?);
            *self.set.write().unwrap_or_else(PoisonError::into_inner) = read;
            // On SQLite nothing else tells this process what the command line has done.
            db.bus.wake_all();
        }
        Ok(self.set())
    }

    /// Signs a statement for agents, which trust the root.
    pub fn sign<T: Statement>(&self, statement: &T) -> String {
        self.set().for_agents(self.clock.now()).sign(statement)
    }

    /// Signs with the root key itself.
    pub fn sign_move(&self, moved: &Moved) -> String {
        moved.sign(&self.root_key)
    }

    pub fn verify<T: Statement>(&self, jws: &str) -> Result<VerifiedStatement<T>, BadJws> {
        let signer = self.set().for_agents(self.clock.now());
        let (statement, epoch) = signer.verify(&self.root, jws)?;
        Ok(VerifiedStatement { statement, is_doubtful: epoch < signer.epoch })
    }
}
