//! Argon2id for passwords, a few at a time, so that a flood of guesses costs bounded memory and leaves cores for the rest.

use argon2::{Argon2, Params, PasswordHasher, PasswordVerifier};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use icu_normalizer::ComposingNormalizerBorrowed;
use tokio::sync::Semaphore;

use crate::fronts::web::problem::{Outcome, Problem};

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

/// Keyboards differ in how they compose one letter (NIST SP 800-63B).
pub fn normalised(password: &Secret) -> Secret {
    ComposingNormalizerBorrowed::new_nfkc().normalize(password.expose()).into_owned().into()
}

impl Hashing {
    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Outcome<T> {
        let busy =
            |_| Problem::new(Code::Overloaded, "The hub is checking too many passwords. Try again shortly.");
        let _place = self.waiting.try_acquire().map_err(busy)?;
        let _turn = self.working.acquire().await.map_err(Problem::internal)?;
        tokio::task::spawn_blocking(work).await.map_err(Problem::internal)
    }

    pub async fn hash(&self, password: &Secret) -> Outcome<String> {
        let password = normalised(password);
        let work = move || {
            let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None).map_err(Problem::internal)?);
            let hash = argon2.hash_password_with_salt(password.expose().as_bytes(), &random::bytes::<16>());
            hash.map(|hash| hash.to_string()).map_err(Problem::internal)
        };
        self.run(work).await?
    }

    /// With no hash it is false, after the same work.
    pub async fn matches(&self, password: &Secret, hash: Option<&String>) -> Outcome<bool> {
        let Some(hash) = hash.cloned() else { return self.hash(password).await.map(|_| false) };
        let password = normalised(password);
        self.run(move || {
            Argon2::default().verify_password(password.expose().as_bytes(), hash.as_str()).is_ok()
        })
        .await
    }
}
