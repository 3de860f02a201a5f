//! The email that the demo would have sent, so that invitations and resets can be tried with no mail server.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use super::letter::Letter;

const KEPT: usize = 50;

#[derive(Default)]
pub struct Outbox(Mutex<VecDeque<Letter>>);

impl Outbox {
    pub fn keep(&self, letter: Letter) {
        let mut letters = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        letters.push_front(letter);
        letters.truncate(KEPT);
    }

    /// Newest first.
    pub fn letters(&self) -> VecDeque<Letter> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
