//! Hashes passwords with Argon2id. Only a few run at a time, so that a flood of guesses uses bounded memory
//! and leaves cores free.

use argon2::{Argon2, Params, PasswordHasher, PasswordVerifier};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use tokio::sync::Semaphore;

use crate::directory::orgs::password_rules;
use crate::platform::error::{OpError, OpResult};

/// OWASP's figures for one lane.
const MEMORY_KIB: u32 = 19 * 1024;
const PASSES: u32 = 2;
const MOST_WAITING: usize = 200;

pub struct Hashing {
    working: Semaphore,
    waiting: Semaphore,
}

impl Default for Hashing {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { working: Semaphore::new((cores / 2).clamp(1, 4)), waiting: Semaphore::new(MOST_WAITING) }
    }
}

impl Hashing {
    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> OpResult<T> {
        let busy =
            |_| OpError::new(Code::Overloaded, "The hub is checking too many passwords. Try again shortly.");
        let _place = self.waiting.try_acquire().map_err(busy)?;
        let _turn = self.working.acquire().await.map_err(OpError::internal)?;
        tokio::task::spawn_blocking(work).await.map_err(OpError::internal)
    }

    pub async fn hash(&self, password: &Secret) -> OpResult<String> {
        let password = password_rules::normalised(password);
        let work = move || {
            let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None).map_err(OpError::internal)?);
            let hash = argon2.hash_password_with_salt(password.expose().as_bytes(), &random::bytes::<16>());
            hash.map(|hash| hash.to_string()).map_err(OpError::internal)
        };
        self.run(work).await?
    }

    /// With no hash it does the same work and returns false, so that the timing reveals nothing.
    pub async fn matches(&self, password: &Secret, hash: Option<&String>) -> OpResult<bool> {
        let Some(hash) = hash.cloned() else { return self.hash(password).await.map(|_| false) };
        let password = password_rules::normalised(password);
        self.run(move || {
            Argon2::default().verify_password(password.expose().as_bytes(), hash.as_str()).is_ok()
        })
        .await
    }
}
