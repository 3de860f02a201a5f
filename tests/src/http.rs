//! Plain HTTP calls to a hub on loopback.

use std::time::Duration;

use fieldpass_agent_core::{Https, Transport};
use http::{HeaderMap, Method, Request};
use serde_json::Value;

pub const USER_AGENT: &str = "fieldpass-tests";

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.text()))
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        assert!((200..300).contains(&self.status), "{} {}", self.status, self.text());
        self.json()
    }

    /// Checks the status and the `code`, and returns the sentence.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> String {
        let body = self.json();
        assert_eq!((self.status, body["code"].as_str().unwrap_or_default()), (status, code), "{body}");
        body["detail"].as_str().or(body["error_description"].as_str()).unwrap().into()
    }
}

/// A request under construction.
pub struct Call {
    request: http::request::Builder,
    body: Vec<u8>,
}

pub fn call(method: Method, url: impl AsRef<str>) -> Call {
    Call { request: Request::builder().method(method).uri(url.as_ref()), body: Vec::new() }
}

pub fn get(url: impl AsRef<str>) -> Call {
    call(Method::GET, url)
}

pub fn post(url: impl AsRef<str>) -> Call {
    call(Method::POST, url)
}

impl Call {
    pub fn header(self, name: &str, value: impl AsRef<str>) -> Self {
        Self { request: self.request.header(name, value.as_ref()), ..self }
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    pub fn form(self, fields: &[(impl serde::Serialize, impl serde::Serialize)]) -> Self {
        self.header("content-type", "application/x-www-form-urlencoded")
            .body(serde_urlencoded::to_string(fields).unwrap())
    }

    pub async fn send(self) -> Reply {
        self.try_send().await.unwrap()
    }

    /// Returns once the head has come, so that the body can be read as it comes. Each call has a connection of its
    /// own, so none outlives a restart of the hub.
    pub async fn start(self) -> Result<reqwest::Response, String> {
        #[allow(deprecated, reason = "no TLS is spoken here")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none());
        let client = client.user_agent(USER_AGENT).timeout(Duration::from_secs(120)).build().unwrap();
        let request = self.request.body(self.body).unwrap().try_into().unwrap();
        client.execute(request).await.map_err(|error| format!("{error:?}"))
    }

    pub async fn try_send(self) -> Result<Reply, String> {
        let reply = self.start().await?;
        let (status, headers) = (reply.status().as_u16(), reply.headers().clone());
        Ok(Reply { status, headers, body: reply.bytes().await.map_err(|error| format!("{error:?}"))?.into() })
    }
}

/// The agent's own transport, with no roots added.
pub fn agent_transport() -> impl Transport {
    Https::new("test-phone/1", Vec::new)
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not text: {value}")).into()
}

/// One field of each item, as text.
pub fn column(items: &[Value], pointer: &str) -> Vec<String> {
    items
        .iter()
        .map(|item| {
            item.pointer(pointer)
                .map_or("null".into(), |value| value.as_str().map_or_else(|| value.to_string(), Into::into))
        })
        .collect()
}
