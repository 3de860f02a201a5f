//! Requests that wait for news. Each holds a connection, so only so many may wait at once.

use std::sync::atomic::{AtomicUsize, Ordering};

use fieldpass_protocol::problem::Code;
use tokio::time::Instant;

use crate::base::db::{Bus, Subscription, Topic};
use crate::base::descriptors::DescriptorBudget;
use crate::base::request;
use crate::platform::error::{OpError, OpResult};

pub struct Waits {
    bus: Bus,
    budget: DescriptorBudget,
    waiting: AtomicUsize,
}

impl Waits {
    pub fn new(bus: Bus, budget: DescriptorBudget) -> Self {
        Self { bus, budget, waiting: AtomicUsize::new(0) }
    }

    /// Call it before the first read, or a change between the two is missed.
    pub fn until(&self, deadline: Instant, topics: Vec<Topic>) -> Wait<'_> {
        Wait { waits: self, changes: self.bus.subscribe(topics), deadline, is_counted: false }
    }

    pub fn count(&self) -> usize {
        self.waiting.load(Ordering::Relaxed)
    }

    pub fn limit(&self) -> usize {
        self.budget.waits
    }

    fn admit(&self) -> OpResult<()> {
        let limit = if request::is_urgent() { self.budget.urgent_waits } else { self.budget.waits };
        let one_more = |waiting| (waiting < limit).then_some(waiting + 1);
        match self.waiting.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more) {
            Ok(_) => Ok(()),
            Err(_) => {
                let detail = "There is no news, and too many others are waiting for some. Ask again shortly.";
                Err(OpError::new(Code::Overloaded, detail))
            }
        }
    }
}

pub struct Wait<'a> {
    waits: &'a Waits,
    changes: Subscription,
    deadline: Instant,
    is_counted: bool,
}

impl Wait<'_> {
    /// Waits for a reason to read again, and returns false when the wait is over.
    ///
    /// The deadline is such a reason, once. An announcement may have been lost, and "no news" must be true when it is
    /// said.
    pub async fn should_look_again(&mut self) -> OpResult<bool> {
        if Instant::now() >= self.deadline {
            return Ok(false);
        }
        if !self.is_counted {
            self.waits.admit()?;
            self.is_counted = true;
        }
        Ok(self.changes.changed_before(self.deadline).await || Instant::now() >= self.deadline)
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        if self.is_counted {
            self.waits.waiting.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
