//! What happens around every page: who is asking, whether their form is the hub's own, and how a refusal is shown.

use std::sync::Arc;

use askama::Template;
use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::{Code, MEDIA_TYPE, ProblemBody};
use fieldpass_protocol::secret::Secret;
use tower::ServiceExt;

use super::context::{Console, Flash};
use super::form::Form;
use super::session::{self, Standing};
use crate::fronts::hub::Hub;
use crate::fronts::sign_in;
use crate::fronts::web::extract::{BODY_BYTES, read_body};
use crate::fronts::web::html::{ErrorPage, PageResult, render};
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::messages;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "console/refused.html")]
struct Refused<'a> {
    c: &'a Console,
    status: StatusCode,
    message: String,
}

pub async fn serve(State(hub): State<Arc<Hub>>, pages: Router, request: Request) -> PageResult {
    let (head, body) = request.into_parts();
    let (origin, is_post) = (Origin::of(&head, &hub.trusted_proxies), head.method == Method::POST);
    let here = head.uri.path_and_query().map_or(super::HOME, |here| here.as_str());
    // A page that refreshes itself is no sign that anyone is there.
    let is_refresh = head.headers.contains_key("fieldpass-refresh");
    let signed_in = match session::standing(&hub, &head.headers).await? {
        Standing::Open(signed_in) => signed_in,
        Standing::Stranger if !is_post && !is_refresh => {
            return sign_in::for_the_console(&hub, session::page(&hub, here), None, origin, &head.headers)
                .await;
        }
        Standing::Stranger => return Err(session::closed(&hub, here, "Nothing was changed.")),
        Standing::Closed(why) if is_post => {
            return Err(session::closed(&hub, here, &format!("{why} Nothing was changed.")));
        }
        Standing::Closed(why) => return Err(session::closed(&hub, here, &why)),
    };
    let around = session::surroundings(&hub, &signed_in, &head.headers).await?;
    let may_switch = around.switchable.is_some();
    let mut console = Console::new(hub.clone(), &signed_in, around, origin, head.uri.clone())?;
    console.unread = messages::unread(&mut hub.db.read(), console.person.id).await?;
    let mut response = if is_post {
        let is_own_site = head.headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin");
        let form = Form::read(&head, body).await.and_then(|form| {
            let is_own = is_own_site && Secret::from(form.text("secret")).digest() == console.secret().digest();
            is_own.then_some(form).ok_or_else(|| {
                Problem::new(Code::InsufficientPermissions, "Nothing was changed, because that form was out of date or came from another site. Try again.")
            })
        });
        let response = match form {
            Ok(form) => {
                session::keep_alive(&hub, &signed_in, may_switch).await?;
                console.form = Arc::new(form);
                ask(&pages, &console, Method::POST).await?
            }
            Err(problem) => problem.into_response(),
        };
        match refusal(response).await? {
            Ok(response) => response,
            Err((status, message)) => {
                console.problem = Some(message);
                console.needs_step_up = status == StatusCode::UNAUTHORIZED;
                (status, show(&pages, &console, Method::GET).await?).into_response()
            }
        }
    } else if is_refresh {
        show(&pages, &console, head.method).await?
    } else {
        session::keep_alive(&hub, &signed_in, may_switch).await?;
        console.flash = Flash::read(&console, &head.headers);
        let response = show(&pages, &console, head.method).await?;
        if console.flash.is_some() { Flash::cookie(&hub).clear(response) } else { response }
    };
    response.headers_mut().entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(POLICY));
    Ok(response)
}

async fn ask(pages: &Router, console: &Console, method: Method) -> Outcome<Response> {
    let request = Request::builder()
        .method(method)
        .uri(console.uri.clone())
        .extension(console.clone())
        .body(Body::empty());
    pages.clone().oneshot(request.map_err(Problem::internal)?).await.map_err(Problem::internal)
}

async fn show(pages: &Router, console: &Console, method: Method) -> Result<Response, ErrorPage> {
    Ok(match refusal(ask(pages, console, method).await?).await? {
        Ok(response) => response,
        Err((status, message)) => (status, render(&Refused { c: console, status, message })).into_response(),
    })
}

async fn refusal(response: Response) -> Outcome<Result<Response, (StatusCode, String)>> {
    if response.headers().get(header::CONTENT_TYPE).is_none_or(|media| media != MEDIA_TYPE) {
        return Ok(Ok(response));
    }
    let status = response.status();
    let body: ProblemBody = serde_json::from_slice(&read_body(response.into_body(), BODY_BYTES).await?)
        .map_err(Problem::internal)?;
    Ok(Err((status, body.detail)))
}
