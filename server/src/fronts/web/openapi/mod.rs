//! The JSON API's routes. Each is described from its handler's own types, so the OpenAPI document cannot
//! drift from the code.

mod describe;
mod document;

use std::sync::Arc;

use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use serde::Serialize;

use self::describe::Described;
pub use self::describe::{Input, Notes, Output};
use crate::fronts::hub::Hub;
use crate::fronts::router::Routes;

const BASE: &str = "/api/v1";

#[derive(Default)]
pub struct Api {
    pub routes: Routes,
    operations: Vec<Operation>,
}

struct Operation {
    method: Method,
    path: &'static str,
    summary: &'static str,
    describe: fn(&mut Notes<'_>),
}

macro_rules! methods {
    ($($name:ident $method:ident),+) => {$(
        /// `path` is under `/api/v1`.
        pub fn $name<H, T: 'static, D>(mut self, path: &'static str, summary: &'static str, handler: H) -> Self
        where
            H: Handler<T, Arc<Hub>> + Described<D>,
        {
            self.operations.push(Operation { method: Method::$method, path, summary, describe: H::describe });
            Self { routes: self.routes.route(&format!("{BASE}{path}"), on(MethodFilter::$method, handler)), ..self }
        }
    )+};
}

impl Api {
    methods!(get GET, post POST, put PUT, delete DELETE);

    pub fn merge(mut self, other: Self) -> Self {
        self.operations.extend(other.operations);
        Self { routes: self.routes.merge(other.routes), ..self }
    }
}

pub struct Created<T>(pub T);

impl<T: Serialize> IntoResponse for Created<T> {
    fn into_response(self) -> Response {
        (StatusCode::CREATED, axum::Json(self.0)).into_response()
    }
}

/// The answer to a `PUT`, which says whether it made the thing.
pub struct Put<T> {
    pub is_new: bool,
    pub value: T,
}

impl<T: Serialize> IntoResponse for Put<T> {
    fn into_response(self) -> Response {
        (if self.is_new { StatusCode::CREATED } else { StatusCode::OK }, axum::Json(self.value))
            .into_response()
    }
}

/// A file to save, never to show.
pub struct Download(pub Response);

impl IntoResponse for Download {
    fn into_response(self) -> Response {
        self.0
    }
}
