//! Wraps every console page. It identifies the admin, checks that a posted form is the hub's own, and shows
//! refusals.

use std::sync::Arc;

use askama::Template;
use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use fieldpass_protocol::problem::Code;
use fieldpass_protocol::secret::Secret;
use tower::ServiceExt;

use super::context::{Console, Flash};
use super::form::Form;
use super::refusal::PageRefusal;
use super::session::{self, SignInStatus};
use crate::fronts::end_session;
use crate::fronts::hub::Hub;
use crate::fronts::sign_in::{self, OrgChoice};
use crate::fronts::web::html::{PageResult, redirect, render};
use crate::fronts::web::once::Outcome;
use crate::fronts::web::org_links;
use crate::platform::error::{OpError, OpResult};
use crate::platform::messages;
use crate::platform::origin::Origin;
use crate::platform::version;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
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
    let origin = Origin::of(&head, &hub.trusted_proxies);
    let is_post = head.method == Method::POST;
    let here = head.uri.path_and_query().map_or(super::HOME, |here| here.as_str());
    // An automatic refresh does not show that anyone is there, so it does not keep the sign-in alive.
    let is_refresh = head.headers.contains_key("fieldpass-refresh");
    let status = session::status(&hub, &head.headers).await?;
    if let Some((org, page)) = org_links::named_org(&hub, &head.uri).filter(|_| !is_post) {
        return match status {
            SignInStatus::Open(signed_in) if signed_in.access.user.org_id == org => Ok(redirect(&page)),
            _ => {
                let page = session::page(&hub, page.as_str());
                sign_in::start_for_console(&hub, page, Some(OrgChoice::One(org)), origin, &head.headers).await
            }
        };
    }
    let signed_in = match status {
        SignInStatus::Open(signed_in) => signed_in,
        SignInStatus::NotSignedIn if !is_post && !is_refresh => {
            return sign_in::start_for_console(&hub, session::page(&hub, here), None, origin, &head.headers)
                .await;
        }
        // The second of two clicks on the button.
        SignInStatus::NotSignedIn | SignInStatus::Closed(_) if is_post && here == session::SIGN_OUT => {
            return end_session::signed_out_of_console(&hub, &head.headers).await;
        }
        SignInStatus::NotSignedIn => return Err(session::closed(&hub, here, "Nothing was changed.")),
        SignInStatus::Closed(why) if is_post => {
            return Err(session::closed(&hub, here, &format!("{why} Nothing was changed.")));
        }
        SignInStatus::Closed(why) => return Err(session::closed(&hub, here, &why)),
    };
    let context = session::page_context(&hub, &signed_in, &head.headers).await?;
    let may_switch = context.switchable.is_some();
    let mut console = Console::new(hub.clone(), &signed_in, context, origin, head.uri.clone())?;
    console.unread = messages::unread(&mut hub.db.read(), console.person.id).await?;
    let mut response = if is_post {
        match read_own_form(&console, &head, body).await {
            Ok(form) => {
                session::keep_alive(&hub, &signed_in, may_switch).await?;
                console.form = Arc::new(form);
                act_once(&pages, console, &head).await
            }
            Err(problem) => show_refusal(&pages, console, problem).await,
        }
    } else if is_refresh {
        show(&pages, &console, head.method).await
    } else {
        session::keep_alive(&hub, &signed_in, may_switch).await?;
        console.flash = Flash::read(&console, &head.headers);
        let response = show(&pages, &console, head.method).await;
        if console.flash.is_some() { Flash::cookie(&hub).clear(response) } else { response }
    };
    response.headers_mut().entry(header::CONTENT_SECURITY_POLICY).or_insert(HeaderValue::from_static(POLICY));
    Ok(response)
}

async fn act_once(pages: &Router, console: Console, head: &Parts) -> Response {
    let act = async {
        match run_page(pages, &console, Method::POST).await {
            // A page that changes something redirects. One that is drawn is a preview or a dry run.
            Ok(response) if response.status().is_redirection() => Outcome::Acted(response),
            Ok(response) => Outcome::ChangedNothing(response),
            Err(problem) => Outcome::ChangedNothing(show_refusal(pages, console.clone(), problem).await),
        }
    };
    match console.form.act_once(&console.hub, head, act).await {
        Ok(response) => response,
        // Without the form, so that its dialog does not invite them to send it again.
        Err(problem) if problem.code == Code::Conflict => {
            show_refusal(pages, Console { form: Arc::default(), ..console }, problem).await
        }
        Err(problem) => show_refusal(pages, console, problem).await,
    }
}

/// Draws the page again, with the cause and with what was typed.
async fn show_refusal(pages: &Router, mut console: Console, problem: OpError) -> Response {
    let status = problem.status();
    console.needs_step_up = status == StatusCode::UNAUTHORIZED;
    console.is_out_of_date = version::is_out_of_date(&problem);
    console.problem = Some(problem.detail);
    (status, show(pages, &console, Method::GET).await).into_response()
}

/// Reads a posted form, and refuses it unless the hub made it for this sign-in.
async fn read_own_form(console: &Console, head: &Parts, body: Body) -> OpResult<Form> {
    if head.headers.get("sec-fetch-site").is_none_or(|site| site == "same-origin") {
        let form = Form::read(head, body, console.admin.is_it_admin()).await?;
        if Secret::from(form.text("secret")).digest() == console.secret().digest() {
            return Ok(form);
        }
    }
    Err(OpError::new(
        Code::InsufficientPermissions,
        "Nothing was changed, because that form was out of date or came from another site. Try again.",
    ))
}

/// Calls the page's handler for `method`.
async fn run_page(pages: &Router, console: &Console, method: Method) -> OpResult<Response> {
    let request = Request::builder()
        .method(method)
        .uri(console.uri.clone())
        .extension(console.clone())
        .body(Body::empty());
    let Ok(response) = pages.clone().oneshot(request.map_err(OpError::internal)?).await;
    PageRefusal::take_from(response)
}

/// Draws the page or, if it is refused, a page that says why.
async fn show(pages: &Router, console: &Console, method: Method) -> Response {
    run_page(pages, console, method).await.unwrap_or_else(|problem| {
        let status = problem.status();
        (status, render(&Refused { c: console, status, message: problem.detail })).into_response()
    })
}
