//! The email that the demo would have sent, so that invitations and resets can be tried with no mail server.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use super::letter::Letter;
use crate::fronts::hub::Hub;
use crate::fronts::web::html::render;

const KEPT: usize = 50;

#[derive(Default)]
pub struct Outbox(Mutex<VecDeque<Letter>>);

impl Outbox {
    pub fn keep(&self, letter: Letter) {
        let mut letters = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        letters.push_front(letter);
        letters.truncate(KEPT);
    }
}

#[derive(Template)]
#[template(path = "demo/outbox.html")]
struct Page {
    letters: VecDeque<Letter>,
}

pub async fn show(State(hub): State<Arc<Hub>>) -> Response {
    render(&Page { letters: hub.outbox.0.lock().unwrap_or_else(PoisonError::into_inner).clone() })
}
