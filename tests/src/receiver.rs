//! A service that the hub calls: it keeps what it is sent, and answers as the test says.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use http::{HeaderMap, StatusCode};
use serde_json::json;
use tokio::net::TcpListener;

use crate::eventually;

#[derive(Clone, Debug)]
pub struct Received {
    pub path: String,
    pub headers: HeaderMap,
    pub form: HashMap<String, String>,
    pub body: String,
}

#[derive(Clone, Copy, Default)]
pub enum Mood {
    #[default]
    Willing,
    /// This status, with `Retry-After` in seconds unless that is 0.
    Refusing(u16, u64),
    /// This status, and this JSON.
    Answering(u16, &'static str),
    Hanging,
}

/// At `/token` it always hands out the access token `granted`.
#[derive(Clone)]
pub struct Receiver {
    pub url: String,
    state: Arc<Mutex<(Mood, Vec<Received>)>>,
}

impl Receiver {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let receiver =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        tokio::spawn(
            axum::serve(listener, Router::new().fallback(serve).with_state(receiver.clone())).into_future(),
        );
        receiver
    }

    pub fn set(&self, mood: Mood) {
        self.state.lock().unwrap().0 = mood;
    }

    pub fn so_far(&self) -> Vec<Received> {
        self.state.lock().unwrap().1.clone()
    }

    pub async fn at_least(&self, count: usize) -> Vec<Received> {
        eventually("a call from the hub", async || Some(self.so_far()).filter(|calls| calls.len() >= count))
            .await
    }
}

async fn serve(State(receiver): State<Receiver>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let body = String::from_utf8(axum::body::to_bytes(body, 1 << 20).await.unwrap().into()).unwrap();
    let form = serde_urlencoded::from_str(&body).unwrap();
    let mood = {
        let mut state = receiver.state.lock().unwrap();
        state.1.push(Received { path: head.uri.path().into(), headers: head.headers, form, body });
        state.0
    };
    match mood {
        _ if head.uri.path() == "/token" => Json(json!({ "access_token": "granted" })).into_response(),
        Mood::Willing => StatusCode::NO_CONTENT.into_response(),
        Mood::Refusing(status, 0) => StatusCode::from_u16(status).unwrap().into_response(),
        Mood::Refusing(status, wait) => {
            (StatusCode::from_u16(status).unwrap(), [("retry-after", wait.to_string())]).into_response()
        }
        Mood::Answering(status, body) => {
            (StatusCode::from_u16(status).unwrap(), [("content-type", "application/json")], body)
                .into_response()
        }
        Mood::Hanging => std::future::pending().await,
    }
}
