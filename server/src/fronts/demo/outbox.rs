//! The page that shows the email that the demo would have sent.

use std::collections::VecDeque;
use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::response::Response;

use crate::fronts::hub::Hub;
use crate::fronts::web::html::render;
use crate::platform::notices::{Letter, Mail};

#[derive(Template)]
#[template(path = "demo/outbox.html")]
struct OutboxPage {
    letters: VecDeque<Letter>,
}

pub async fn show(State(hub): State<Arc<Hub>>) -> Response {
    let letters = match &hub.mail {
        Mail::Outbox(outbox) => outbox.letters(),
        Mail::Smtp(_) | Mail::Off => VecDeque::new(),
    };
    render(&OutboxPage { letters })
}
