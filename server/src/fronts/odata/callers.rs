//! Who is calling OData: an API token, the app's own backend, or someone with a console token.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fieldpass_protocol::ids::AppId;
use fieldpass_protocol::problem::Code;

use crate::access::tokens::api_tokens;
use crate::access::tokens::service_tokens::{self, Service};
use crate::field::records::readers::Reader;
use crate::fronts::hub::Hub;
use crate::fronts::web::extract::authorization;
use crate::fronts::web::token_callers;
use crate::platform::authority::{Admin, forbidden};
use crate::platform::error::{OpError, OpResult};
use crate::platform::hub_roles::READ_RECORDS;
use crate::platform::origin::Origin;

/// A spreadsheet can send only a user name and a password. The name is ignored.
fn basic_password(credentials: &str) -> Option<String> {
    let pair = String::from_utf8(STANDARD.decode(credentials).ok()?).ok()?;
    pair.split_once(':').map(|(_, password)| password.trim().to_owned())
}

pub async fn reader(hub: &Arc<Hub>, head: &mut Parts, app: &AppId) -> OpResult<Reader> {
    let needed =
        format!("Send an API token with {READ_RECORDS}, as a Bearer token or as the Basic password.");
    let (token, is_basic) = match authorization(&head.headers) {
        Some((scheme, credentials)) if scheme == "basic" => {
            (basic_password(credentials).unwrap_or_default(), true)
        }
        // Power Query first sends the scheme alone, to learn how to sign in.
        Some((_, token)) if !token.is_empty() => (token.to_owned(), false),
        _ => return Err(OpError::new(Code::AuthenticationRequired, needed)),
    };
    if token.starts_with(service_tokens::PREFIX) {
        let service = Service::authenticate(&hub.access, &token).await?;
        service.must_be(app)?;
        Reader::of_service(hub, &service, Origin::of(head, &hub.trusted_proxies)).await
    } else if token.starts_with(api_tokens::PREFIX) {
        let (owner, tier) = token_callers::use_token(head, hub, &token, &[READ_RECORDS]).await?;
        let reader = Reader::of(hub, &owner, app).await?;
        match reader.app.tier <= tier {
            true => Ok(reader),
            false => Err(forbidden(format!(
                "{} is {}, and this token reads at most {tier} data.",
                reader.app.name, reader.app.tier
            ))),
        }
    } else if is_basic {
        Err(OpError::new(Code::InvalidToken, needed))
    } else {
        Reader::of(hub, &Admin::from_request_parts(head, hub).await?, app).await
    }
}
