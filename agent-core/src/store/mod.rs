//! Runs transactions on the agent's store: one SQLite database, with sealed files beside it.
//!
//! Every access is one short transaction that never spans an `await`. So no lock is held while the network is
//! slow or the app is suspended. An access that meets damage salvages the database and runs again. One that
//! meets a full disk frees a reserve of space and runs again.

pub mod attachments;
pub mod corrections;
pub mod documents;
pub mod files;
mod folder;
pub mod locks;
pub mod metadata;
pub mod operators;
pub mod queue;
pub mod retention;
mod salvage;
mod schema;
mod sqlite_pages;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};

use rusqlite::{Connection, TransactionBehavior};

pub use self::folder::Folder;
use crate::error::{Error, Result};
use crate::host::Clock;

pub struct Store {
    pub folder: Folder,
    clock: Arc<dyn Clock>,
    /// Two, so that a capture does not wait while a sync reads a batch.
    connections: [Mutex<Option<OpenDatabase>>; 2],
    is_suspended: AtomicBool,
}

struct OpenDatabase {
    connection: Connection,
    generation: u32,
    /// Shared during each access. Salvage takes it exclusively.
    lock: File,
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
    /// A write that adds data. It may not use the reserve, which is kept so that queued captures can be sent.
    Append,
    /// Statements that SQLite does not allow inside a transaction.
    NoTransaction,
}

impl Store {
    pub fn new(path: &Path, clock: Arc<dyn Clock>) -> Result<Self> {
        files::create_folder(path)?;
        let folder = Folder(std::path::absolute(path).unwrap_or_else(|_| PathBuf::from(path)));
        if let Some(name) = folder.foreign_name() {
            return Err(Error::Input(format!(
                "The agent needs a folder of its own, and {} is not the agent's. Nothing was changed.",
                folder.0.join(name).display()
            )));
        }
        Ok(Self { folder, clock, connections: Default::default(), is_suspended: AtomicBool::new(false) })
    }

    pub fn read<T>(&self, work: impl FnMut(&Connection) -> Result<T>) -> Result<T> {
        self.access(Access::Read, work)
    }

    /// Returns once the change is on disk. `work` may be run again after a rollback.
    pub fn write<T>(&self, work: impl FnMut(&Connection) -> Result<T>) -> Result<T> {
        self.access(Access::Write, work)
    }

    pub fn append<T>(&self, work: impl FnMut(&Connection) -> Result<T>) -> Result<T> {
        self.access(Access::Append, work)
    }

    /// Deletes rows whose key is gone, for as long as `delete_some` finds any.
    ///
    /// Such rows need no zeroing. Zeroing would write as much to the log as the rows hold, so skipping it is
    /// what lets this work on a full disk.
    pub fn purge(&self, mut delete_some: impl FnMut(&Connection) -> Result<bool>) -> Result<()> {
        let mut steps = 32;
        loop {
            let found = self.write(|tx| {
                tx.execute_batch("PRAGMA secure_delete = OFF")?;
                let found = (0..steps).try_fold(true, |found, _| Ok(found && delete_some(tx)?));
                tx.execute_batch("PRAGMA secure_delete = ON")?;
                found
            });
            match found {
                Ok(true) => {}
                Err(Error::DiskFull) if steps > 1 => steps = 1,
                done => return done.map(drop),
            }
        }
    }

    /// Clears deleted rows from the log and from damaged copies. In the database itself they are zeroed
    /// already.
    pub fn scrub(&self) -> Result<()> {
        self.folder.remove_damaged()?;
        self.access(Access::NoTransaction, checkpoint)
    }

    /// Gives the space of deleted rows back.
    pub fn shrink(&self) -> Result<()> {
        self.access(Access::NoTransaction, |connection| Ok(connection.execute_batch("VACUUM")?))?;
        self.scrub()
    }

    /// While suspended, the store has no file open between accesses.
    pub fn set_suspended(&self, is_suspended: bool) {
        self.is_suspended.store(is_suspended, Ordering::SeqCst);
        if is_suspended {
            self.connections
                .iter()
                .for_each(|slot| *slot.lock().unwrap_or_else(PoisonError::into_inner) = None);
        }
    }

    fn access<T>(&self, access: Access, mut work: impl FnMut(&Connection) -> Result<T>) -> Result<T> {
        let mut slot = self.free_slot();
        let mut salvaged = false;
        let mut made_room = false;
        let result = loop {
            let mut generation = None;
            match self.attempt(&mut slot, &mut generation, access, &mut work) {
                Err(Error::Damaged(cause)) if !salvaged => {
                    salvaged = true;
                    *slot = None;
                    if let Err(error) = salvage::salvage(&self.folder, generation, &cause, &self.clock.read())
                    {
                        break Err(error);
                    }
                }
                Err(Error::DiskFull) if !made_room => {
                    made_room = true;
                    self.folder.release_reserve();
                    // Failures are ignored here. The second attempt shows whether there is room.
                    let _ = self.attempt(&mut slot, &mut generation, Access::NoTransaction, &mut checkpoint);
                    if access == Access::Append {
                        let _ = self.attempt(&mut slot, &mut generation, Access::Write, &mut |tx| {
                            retention::make_room(tx, &self.folder)
                        });
                        let _ =
                            self.attempt(&mut slot, &mut generation, Access::NoTransaction, &mut checkpoint);
                    }
                }
                result => break result,
            }
        };
        if self.is_suspended.load(Ordering::SeqCst) {
            *slot = None;
        }
        result
    }

    fn free_slot(&self) -> MutexGuard<'_, Option<OpenDatabase>> {
        let [first, second] = &self.connections;
        match first.try_lock() {
            Ok(slot) => slot,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => second.lock().unwrap_or_else(PoisonError::into_inner),
        }
    }

    /// Sets `generation` to the database that it used, in case that turns out damaged.
    fn attempt<T>(
        &self,
        slot: &mut Option<OpenDatabase>,
        generation: &mut Option<u32>,
        access: Access,
        work: &mut dyn FnMut(&Connection) -> Result<T>,
    ) -> Result<T> {
        let mut open = self.open(slot.take(), generation)?;
        let result = (|| {
            if access == Access::Append {
                self.folder.hold_reserve()?;
            }
            let behaviour = match access {
                Access::NoTransaction => return work(&open.connection),
                Access::Read => TransactionBehavior::Deferred,
                Access::Write | Access::Append => TransactionBehavior::Immediate,
            };
            let tx = open.connection.transaction_with_behavior(behaviour)?;
            let value = work(&tx)?;
            tx.commit()?;
            Ok(value)
        })();
        if locks::release(&open.lock).is_ok() {
            *slot = Some(open);
        }
        result
    }

    /// Returns a connection to the current database, with the shared lock held.
    fn open(&self, earlier: Option<OpenDatabase>, generation: &mut Option<u32>) -> Result<OpenDatabase> {
        if let Some(open) = earlier {
            locks::shared(&open.lock)?;
            if self.folder.is_current(open.generation) {
                *generation = Some(open.generation);
                return Ok(open);
            }
        }
        let lock = self.folder.lock_file("store")?;
        locks::shared(&lock)?;
        let current = *generation.insert(self.folder.generation()?);
        let connection = schema::open(&self.folder.database(current))?;
        // The spare identity is written after the database, so it is checked first.
        if self.folder.spare_identity().is_some()
            && metadata::get::<metadata::Identity>(&connection)?.is_none()
        {
            return Err(Error::Damaged("the database has been emptied or removed".into()));
        }
        Ok(OpenDatabase { connection, generation: current, lock })
    }
}

fn checkpoint(connection: &Connection) -> Result<()> {
    Ok(connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?)
}
