//! How a page hands an operation's error to the dispatcher, which shows it on the page.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;

use crate::base::db::DbError;
use crate::fronts::web::extract::{Path, Query};
use crate::platform::error::OpError;

pub type ConsoleResult = Result<Response, PageRefusal>;

#[derive(Clone)]
pub struct PageRefusal(OpError);

impl PageRefusal {
    /// Separates a page's own response from its refusal.
    pub fn take_from(mut response: Response) -> Result<Response, OpError> {
        match response.extensions_mut().remove::<Self>() {
            Some(Self(problem)) => Err(problem),
            None => Ok(response),
        }
    }
}

impl From<OpError> for PageRefusal {
    fn from(problem: OpError) -> Self {
        Self(problem)
    }
}

impl From<DbError> for PageRefusal {
    fn from(error: DbError) -> Self {
        Self(error.into())
    }
}

/// The response has no body, and never leaves the dispatcher.
impl IntoResponse for PageRefusal {
    fn into_response(self) -> Response {
        (self.0.status(), axum::Extension(self)).into_response()
    }
}

/// The parameters in a page's path.
pub struct PagePath<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for PagePath<T> {
    type Rejection = PageRefusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, PageRefusal> {
        let Path(value) = Path::from_request_parts(parts, state).await?;
        Ok(Self(value))
    }
}

pub struct PageQuery<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for PageQuery<T> {
    type Rejection = PageRefusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, PageRefusal> {
        let Query(value) = Query::from_request_parts(parts, state).await?;
        Ok(Self(value))
    }
}
