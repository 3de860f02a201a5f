//! The operator app, a folder of static files that the hub serves under a host name of its own.
//!
//! Cookies and storage belong to a host, so that name keeps the app's keys apart from the console.

mod files;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::address::HubAddress;
use url::Url;

use crate::base::settings::{Mode, OperatorAppSettings};
use crate::base::start_error::StartError;
use crate::fronts::hub::Hub;
use crate::fronts::web::html::redirect;
use crate::fronts::web::origin::is_for_host;
use crate::platform::error::OpError;

const PAGE: &str = "/app/";
const FOLDER: &str = "operator-app";

pub struct OperatorApp {
    origin: HubAddress,
    /// Where it was before the hub moved, if it shares the hub's host. Browsers keep their queues there.
    former_origins: Vec<HubAddress>,
    folder: PathBuf,
    /// Only the demo may share the hub's host.
    has_own_host: bool,
}

impl OperatorApp {
    /// `None` when a hub is given no address for it, or a demo finds no build of it.
    pub fn open(
        data: &Path,
        settings: OperatorAppSettings,
        issuer: &HubAddress,
        mode: Mode,
    ) -> Result<Option<Self>, StartError> {
        let is_configured = settings.public_url.is_some() || settings.folder.is_some();
        let refused = |why: String| Err(StartError::Refused(why));
        let origin = match (settings.public_url, mode) {
            (Some(origin), _) => origin,
            (None, Mode::Demo) => issuer.clone(),
            (None, Mode::Real) if is_configured => {
                return refused("operator_app.public_url must be set to serve the operator app".into());
            }
            (None, Mode::Real) => return Ok(None),
        };
        let has_own_host = origin.url("/").host() != issuer.url("/").host();
        if !has_own_host && (mode == Mode::Real || origin != *issuer) {
            return refused("operator_app.public_url needs a host name that is not the hub's, since cookies are shared across ports".into());
        }
        let beside_the_binary = || Some(std::env::current_exe().ok()?.with_file_name(FOLDER));
        let folder = settings
            .folder
            .map(|folder| data.join(folder))
            .or_else(beside_the_binary)
            .unwrap_or(FOLDER.into());
        match folder.join(files::INDEX).is_file() {
            true => Ok(Some(Self { origin, former_origins: Vec::new(), folder, has_own_host })),
            false if is_configured => refused(format!(
                "{} holds no operator app; build it with `make operator-app`, and set operator_app.folder",
                folder.display()
            )),
            false => Ok(None),
        }
    }

    /// An app that shares the hub's host has moved with it, and is served at its former addresses too.
    pub fn following(self, former_addresses: &[HubAddress]) -> Self {
        if self.has_own_host { self } else { Self { former_origins: former_addresses.into(), ..self } }
    }

    fn origins(&self) -> impl Iterator<Item = &HubAddress> {
        std::iter::once(&self.origin).chain(&self.former_origins)
    }

    /// Its page, which is also the redirect that every device app accepts.
    pub fn page(&self) -> Url {
        self.origin.url(PAGE)
    }

    pub fn has_page(&self, url: &str) -> bool {
        self.origins().any(|origin| origin.url(PAGE).as_str() == url)
    }

    pub fn is_at(&self, origin: &str) -> bool {
        self.origins().any(|own| own.as_str() == origin)
    }

    fn is_for_its_host(&self, headers: &HeaderMap) -> bool {
        self.origins().any(|origin| is_for_host(headers, origin))
    }
}

/// Serves the app's files. Under the app's own host name, no other route of the hub can be reached.
pub async fn serve(State(hub): State<Arc<Hub>>, request: Request, next: Next) -> Response {
    let Some(app) = &hub.operator_app else { return next.run(request).await };
    let path = request.uri().path();
    let is_for_its_host = app.is_for_its_host(request.headers());
    let is_on_own_host = is_for_its_host && app.has_own_host;
    match path.strip_prefix(PAGE) {
        Some(name) if is_for_its_host => {
            let name = name.to_owned();
            let method = request.method().clone();
            let headers = request.headers().clone();
            files::send(&hub, &app.folder, &name, &method, &headers).await.into_response()
        }
        Some("") => redirect(&app.page()),
        None if path == "/app" || (is_on_own_host && path == "/") => redirect(&app.page()),
        _ if is_on_own_host => OpError::not_found("route").into_response(),
        _ => next.run(request).await,
    }
}
