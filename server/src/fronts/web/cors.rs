//! Lets apps that run in a browser call the hub. None of these routes reads a cookie.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use crate::access::apps;
use crate::fronts::hub::Hub;
use crate::platform::error::OpResult;

pub async fn any_origin(request: Request, next: Next) -> Response {
    answer(request, next, Some(HeaderValue::from_static("*"))).await
}

/// A preflight does not say which app it is for, so any active app's origin passes.
pub async fn app_origins(State(hub): State<Arc<Hub>>, request: Request, next: Next) -> OpResult<Response> {
    let origin = request.headers().get(header::ORIGIN).cloned();
    let is_known = match origin.as_ref().and_then(|origin| origin.to_str().ok()) {
        Some(origin) if hub.operator_app.as_ref().is_some_and(|app| app.is_at(origin)) => true,
        Some(origin) => apps::is_app_origin(&mut hub.db.read(), origin).await?,
        None => false,
    };
    let mut response = answer(request, next, origin.filter(|_| is_known)).await;
    response.headers_mut().append(header::VARY, HeaderValue::from_static("Origin"));
    Ok(response)
}

async fn answer(request: Request, next: Next, allowed: Option<HeaderValue>) -> Response {
    let is_preflight = request.method() == Method::OPTIONS
        && request.headers().contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
    let (mut response, cors_headers) = if is_preflight {
        let cors_headers = vec![
            (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, POST, PUT"),
            (
                header::ACCESS_CONTROL_ALLOW_HEADERS,
                "Authorization, Content-Type, DPoP, Fieldpass-Certificate",
            ),
            (header::ACCESS_CONTROL_MAX_AGE, "600"),
        ];
        (StatusCode::NO_CONTENT.into_response(), cors_headers)
    } else {
        (
            next.run(request).await,
            vec![(header::ACCESS_CONTROL_EXPOSE_HEADERS, "DPoP-Nonce, WWW-Authenticate, Retry-After")],
        )
    };
    if let Some(origin) = allowed {
        let headers = response.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.extend(cors_headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))));
    }
    response
}
