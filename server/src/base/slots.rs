//! Limits how many things of one kind each owner has under way on this node.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Dropping it frees the slot.
pub type Slot = OwnedSemaphorePermit;

pub struct Slots<Owner, const EACH: usize>(Mutex<HashMap<Owner, Weak<Semaphore>>>);

impl<Owner, const EACH: usize> Default for Slots<Owner, EACH> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Owner: Eq + Hash, const EACH: usize> Slots<Owner, EACH> {
    /// `None` if none of the owner's slots comes free within `wait`.
    pub async fn take(&self, owner: Owner, wait: Duration) -> Option<Slot> {
        tokio::time::timeout(wait, self.of(owner).acquire_owned()).await.ok()?.ok()
    }

    fn of(&self, owner: Owner) -> Arc<Semaphore> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, slots| slots.strong_count() > 0);
        all.get(&owner).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slots = Arc::new(Semaphore::new(EACH));
            all.insert(owner, Arc::downgrade(&slots));
            slots
        })
    }
}

#[cfg(test)]
mod tests {
    use fieldpass_protocol::time::HOUR;
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_too_many_waits_for_its_own_owner_alone() {
        let slots = Slots::<&str, 2>::default();
        let mut taken =
            vec![slots.take("busy", HOUR).await.unwrap(), slots.take("busy", HOUR).await.unwrap()];
        assert!(slots.take("busy", Duration::ZERO).await.is_none());
        let mut third = Box::pin(slots.take("busy", HOUR));
        assert!((&mut third).now_or_never().is_none());
        assert!(slots.take("other", HOUR).now_or_never().unwrap().is_some());
        taken.pop();
        assert!(third.await.is_some());
    }
}
