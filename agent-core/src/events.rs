//! The events that a host subscribes to, to keep its screen up to date.

use std::sync::Mutex;
use std::time::Duration;

use tokio::sync::broadcast;

use crate::agent::{Agent, locked};
use crate::error::Error;
use crate::state::State;
use crate::sync::Report;

#[derive(Clone, Debug)]
pub enum Event {
    /// The state changed. Changes that time alone makes are noticed while [`Agent::watch`] runs.
    State(State),
    /// Something else that [`Agent::status`] shows may have changed: the operators, or the backlog.
    Changed,
    /// A sync's totals so far.
    Progress(Report),
    /// How much of one attachment the hub has.
    Uploading { sent: u64, total: u64 },
    /// A sync finished.
    Synced(Report),
    /// [`Agent::watch`] met an error and will try again.
    Retrying { after: Duration, error: Error },
}

pub struct Events {
    sender: broadcast::Sender<Event>,
    last_state: Mutex<Option<State>>,
}

impl Default for Events {
    fn default() -> Self {
        Self { sender: broadcast::Sender::new(64), last_state: Mutex::default() }
    }
}

impl Agent {
    /// A receiver that falls behind misses the oldest events. [`Agent::status`] is always up to date.
    pub fn events(&self) -> broadcast::Receiver<Event> {
        self.shared.events.sender.subscribe()
    }

    pub(crate) fn emit(&self, event: Event) {
        // It fails only when nobody is listening.
        let _ = self.shared.events.sender.send(event);
    }

    pub(crate) fn announce_change(&self) {
        self.announce_state();
        self.emit(Event::Changed);
    }

    /// Emits the current operator's state, if it has changed.
    pub(crate) fn announce_state(&self) {
        let events = &self.shared.events;
        if events.sender.receiver_count() == 0 {
            return;
        }
        let mut last = locked(&events.last_state);
        if let Ok(state) = (Self { acting_for: None, ..self.clone() }).state()
            && last.replace(state) != Some(state)
        {
            self.emit(Event::State(state));
        }
    }
}
