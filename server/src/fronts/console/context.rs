//! What every page is given: the admin, the posted form, and helpers for links and redirects.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Redirect};
use fieldpass_protocol::ids::{ProviderId, SessionId};
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::MINUTE;
use serde::{Deserialize, Serialize};

use super::form::Form;
use super::names::Names;
use super::refusal::{ConsoleResult, PageRefusal};
use super::session::PageContext;
use super::show;
use crate::directory::people::Person;
use crate::fronts::hub::Hub;
use crate::fronts::web::cookie::Cookie;
use crate::platform::audit::Actor;
use crate::platform::authority::{Admin, AppAuthority, Auditor, Authority, PlantAuthority, PossibleReader};
use crate::platform::error::{OpError, OpResult};
use crate::platform::ids::HubSignInId;
use crate::platform::origin::Origin;
use crate::platform::pages;
use crate::platform::paging::Paging;
use crate::platform::providers::Provider;
use crate::platform::version::Version;
use crate::sign_in::oauth::bearer::SignedIn;
use crate::workflows::approvals::{Decider, OrPending};
use crate::workflows::roles::changes::Warned;

const PAGE_ROWS: u32 = 50;
/// More might not fit in a cookie.
const FLASH_WARNINGS: usize = 4;

#[derive(Clone)]
pub struct Console {
    pub hub: Arc<Hub>,
    pub admin: Admin,
    pub person: Person,
    pub sid: SessionId,
    pub browser: Option<HubSignInId>,
    pub uri: Uri,
    pub query: Arc<Form>,
    /// Empty unless a form was posted.
    pub form: Arc<Form>,
    /// Why that form was refused.
    pub problem: Option<String>,
    pub flash: Option<Flash>,
    pub needs_step_up: bool,
    /// The form was refused because someone else has saved the page since.
    pub is_out_of_date: bool,
    pub unread: u64,
    pub context: Arc<PageContext>,
}

/// A message for the next page alone. It travels in a sealed cookie, so a secret in it is never stored or in a URL.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Flash {
    pub message: String,
    pub warnings: Vec<String>,
    pub secret: Option<Secret>,
    /// The secret again, as lines for a `.env` file.
    pub env: Option<Secret>,
}

impl Flash {
    pub fn cookie(hub: &Hub) -> Cookie {
        Cookie::named(hub, "said")
    }

    pub fn read(console: &Console, headers: &HeaderMap) -> Option<Self> {
        console.hub.keys.master.open_ticket(
            &format!("said to {}", console.sid),
            Self::cookie(&console.hub).read(headers)?.expose(),
        )
    }
}

pub struct Section {
    pub title: &'static str,
    pub links: Vec<NavLink>,
}

pub struct NavLink {
    /// Relative to the console's home.
    pub path: &'static str,
    pub label: &'static str,
    pub icon: &'static str,
}

impl Console {
    pub fn new(
        hub: Arc<Hub>,
        signed_in: &SignedIn,
        context: PageContext,
        origin: Origin,
        uri: Uri,
    ) -> OpResult<Self> {
        Ok(Self {
            admin: Admin::under(&context.security, &signed_in.access, &context.assurance, origin, hub.now())?,
            person: signed_in.access.user.clone().into(),
            sid: signed_in.session.id,
            browser: signed_in.session.hub_sign_in_id,
            query: Arc::new(Form::parse(uri.query().unwrap_or_default().as_bytes())),
            form: Arc::default(),
            problem: None,
            flash: None,
            unread: 0,
            needs_step_up: false,
            is_out_of_date: false,
            context: Arc::new(context),
            hub,
            uri,
        })
    }

    pub fn to<A: Authority>(&self) -> OpResult<A> {
        self.admin.to()
    }

    pub fn decider(&self) -> Decider {
        Decider {
            actor: Actor::clone(&self.admin),
            person: self.person.clone(),
            admin: Some(self.admin.clone()),
            only: None,
            has_mfa: self.context.assurance.has_mfa(),
        }
    }

    pub fn names(&self) -> &Names {
        &self.context.names
    }

    /// A link to the portal, or one that may be opened later, which stays in this organisation.
    pub fn in_org(&self, link: &str) -> String {
        match self.context.switchable {
            Some(_) => pages::in_org(link, self.admin.org),
            None => link.into(),
        }
    }

    pub fn has_devices(&self) -> bool {
        self.to::<PlantAuthority>().is_ok()
    }

    pub fn audits(&self) -> bool {
        self.to::<Auditor>().is_ok()
    }

    /// The CSRF token. Each form carries it, to show that the hub made the form for this sign-in.
    pub fn secret(&self) -> Secret {
        self.hub.keys.master.derived_secret(&format!("console forms of {}", self.sid)).into()
    }

    /// The version for a settings form to send back. A form that is drawn again keeps the one that it had.
    pub fn version(&self, action: &str, saved: &impl Serialize) -> String {
        if self.action() == action {
            self.form.text("version").into()
        } else {
            Version::of(saved).to_string()
        }
    }

    /// What a field of the form `action` shows: what was typed if that form was refused, or else the saved value.
    pub fn typed(&self, action: &str, field: &str, saved: impl ToString) -> String {
        if self.action() == action { self.form.text(field).into() } else { saved.to_string() }
    }

    pub fn paging(&self) -> Paging {
        Paging::new(Some(self.query.text("after").to_owned()).filter(|after| !after.is_empty()), PAGE_ROWS)
    }

    /// Which of the page's forms was posted.
    pub fn action(&self) -> &str {
        self.form.text("do")
    }

    pub fn unknown_action(&self) -> OpError {
        OpError::invalid("This page has no such form.")
    }

    pub fn is_open(&self, dialog: &str) -> bool {
        self.action() == dialog || (self.problem.is_none() && self.query.text("open") == dialog)
    }

    /// Whether any filter is set.
    pub fn is_filtered(&self) -> bool {
        self.query.pairs().any(|(name, value)| !value.is_empty() && name != "after" && name != "open")
    }

    /// This page's query with one parameter set. It drops the paging cursor and the open dialog.
    pub fn query_with(&self, name: &str, value: &str) -> String {
        self.query_with_all(&[(name, value)])
    }

    fn query_with_all(&self, changes: &[(&str, &str)]) -> String {
        let is_kept = |name: &str| {
            !["after", "open"].contains(&name) && changes.iter().all(|(changed, _)| *changed != name)
        };
        let pairs = self.query.pairs().filter(|(name, _)| is_kept(name)).chain(changes.iter().copied());
        let pairs = pairs.filter(|(_, value)| !value.is_empty());
        let query = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
        if query.is_empty() { query } else { format!("?{query}") }
    }

    pub fn with_both(&self, name: &str, value: &str, other_name: &str, other_value: &str) -> String {
        format!("{}{}", self.uri.path(), self.query_with_all(&[(name, value), (other_name, other_value)]))
    }

    pub fn with(&self, name: &str, value: &str) -> String {
        format!("{}{}", self.uri.path(), self.query_with(name, value))
    }

    /// This page's address, for a form's `action`. Without one, the browser would keep the fragment and
    /// scroll the reply's message out of sight.
    pub fn here(&self) -> &str {
        self.uri.path_and_query().map_or(super::HOME, |here| here.as_str())
    }

    /// Redirects back to this page, with a message.
    pub fn done(&self, message: impl Into<String>) -> ConsoleResult {
        self.redirect(&self.with("after", ""), message, None)
    }

    pub fn done_but(&self, message: String, mut warnings: Vec<String>) -> ConsoleResult {
        if warnings.len() > FLASH_WARNINGS {
            let more = warnings.split_off(FLASH_WARNINGS).len();
            warnings.push(format!("And {} like these.", show::counted(more, "warning")));
        }
        self.flash(&self.with("after", ""), Flash { message, warnings, ..Flash::default() })
    }

    /// Reports a change of roles, or the request that it became.
    pub fn report<T>(&self, outcome: OrPending<Warned<T>>, done: impl FnOnce(T) -> String) -> ConsoleResult {
        match outcome {
            OrPending::Done(Warned { value, warnings }) => self.done_but(done(value), warnings),
            OrPending::Pending(request) => self.done(request.state_in_words()),
        }
    }

    pub fn redirect(&self, to: &str, message: impl Into<String>, secret: Option<Secret>) -> ConsoleResult {
        self.flash(to, Flash { message: message.into(), secret, ..Flash::default() })
    }

    pub fn flash(&self, to: &str, flash: Flash) -> ConsoleResult {
        let ticket = self.hub.keys.master.ticket(&format!("said to {}", self.sid), &flash);
        Ok(Flash::cookie(&self.hub).set(Redirect::to(to).into_response(), &ticket, Some(MINUTE)))
    }

    pub fn is_in(&self, section: &str) -> bool {
        self.uri.path().split('/').nth(2).unwrap_or_default() == section.trim_start_matches('/')
    }

    /// The providers that this organisation's people may be registered with.
    pub fn providers(&self) -> Vec<&Provider> {
        self.hub.providers.with_local(self.context.security.local_accounts).collect()
    }

    pub fn provider_name(&self, id: &ProviderId) -> String {
        show::capitalise(&self.hub.providers.name_of(id))
    }

    pub fn roles(&self) -> String {
        self.admin.roles().into_iter().map(|role| role.title()).collect::<Vec<_>>().join(", ")
    }

    /// The name of the part of the console that this page is in.
    pub fn section(&self) -> &'static str {
        let mut links = self.sections().into_iter().flat_map(|section| section.links);
        links.find(|link| self.is_in(link.path)).map_or("Console", |link| link.label)
    }

    /// The menu, with only the pages that this admin may use. Hiding a link protects nothing: each operation
    /// checks authority itself.
    pub fn sections(&self) -> Vec<Section> {
        let it = self.admin.is_it_admin();
        let field = self.has_devices();
        let audits = self.audits();
        let apps = self.to::<AppAuthority>().is_ok();
        let section = |title, links: &[(bool, &'static str, &'static str, &'static str)]| Section {
            title,
            links: links
                .iter()
                .filter(|(is_shown, ..)| *is_shown)
                .map(|&(_, path, label, icon)| NavLink { path, label, icon })
                .collect(),
        };
        let sections = [
            section(
                "",
                &[
                    (true, "", "Dashboard", "chart"),
                    (true, "/requests", "Requests", "check"),
                    (true, "/notices", "Notices", "bell"),
                ],
            ),
            section(
                "Field",
                &[
                    (self.to::<PossibleReader>().is_ok(), "/records", "Records", "table"),
                    (field, "/alerts", "Alerts", "warning"),
                    (field, "/devices", "Phones", "phone"),
                    (field, "/enrol", "Enrol a phone", "code"),
                    (field, "/operators", "Operators", "helmet"),
                    (field, "/held", "Held work", "tray"),
                ],
            ),
            section(
                "Access",
                &[
                    (it, "/people", "People", "person"),
                    (it, "/import", "Import", "upload"),
                    (audits, "/chart", "Org chart", "tree"),
                    (audits, "/groups", "Groups", "group"),
                    (apps, "/apps", "Apps", "apps"),
                    (it, "/admins", "Hub roles", "shield"),
                ],
            ),
            section(
                "Oversight",
                &[
                    (audits, "/audit", "Audit log", "list"),
                    (audits, "/matrix", "Who has what", "grid"),
                    (audits || apps, "/reviews", "Access reviews", "review"),
                    (it && self.hub.mail.is_on(), "/unsent-mail", "Unsent email", "mail"),
                ],
            ),
            section(
                "Set-up",
                &[
                    (it, "/plants", "Plants", "plant"),
                    (it, "/terms", "Legal terms", "paper"),
                    (audits, "/governance", "Governance", "scales"),
                    (audits, "/security", "Security", "shield"),
                    (it && self.context.shows_the_organisation, "/organisation", "Organisation", "group"),
                    (it, "/tokens", "Hub API", "key"),
                ],
            ),
        ];
        sections.into_iter().filter(|section| !section.links.is_empty()).collect()
    }
}

impl<S: Sync> FromRequestParts<S> for Console {
    type Rejection = PageRefusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, PageRefusal> {
        parts
            .extensions
            .remove()
            .ok_or_else(|| OpError::internal("a console page was reached around its dispatcher").into())
    }
}
