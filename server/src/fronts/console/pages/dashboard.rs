//! The dashboard, which is the console's home page.

use askama::Template;

use crate::access::apps;
use crate::field::alerts::acknowledging;
use crate::field::devices::list::LastContact;
use crate::fronts::console::charts::{self, Columns, Series, Share};
use crate::fronts::console::context::Console;
use crate::fronts::console::refusal::ConsoleResult;
use crate::fronts::console::show;
use crate::fronts::web::html::render;
use crate::platform::paging::Paging;
use crate::workflows::approvals::list::{self, RequestFilter};
use crate::workflows::dashboard::{self, Dashboard, Field};
use crate::workflows::notice_delivery::unsent_mail;

#[derive(Template)]
#[template(path = "console/dashboard.html")]
struct DashboardPage {
    c: Console,
    board: Dashboard,
    sign_ins: Option<Columns>,
    captures: Option<Columns>,
    contact: Vec<Share>,
    held: Vec<Share>,
    waiting: usize,
    has_more_waiting: bool,
    unsent: u64,
    open_alerts: u64,
    is_new: bool,
}

impl DashboardPage {
    /// As a filter takes it.
    fn first_day(&self) -> String {
        self.board.days.first().map(|day| show::formatted(day, "%Y-%m-%d")).unwrap_or_default()
    }
}

pub async fn show(c: Console) -> ConsoleResult {
    let board = dashboard::read(&c.hub.access, &c.admin).await?;
    let open_alerts = match c.to() {
        Ok(authority) => acknowledging::count_open(&mut c.hub.db.read(), &authority).await?,
        Err(_) => 0,
    };
    let sign_ins = board.sign_ins.as_ref().map(|counts| {
        charts::columns(
            &board.days,
            &[
                Series { noun: "sign-in", tone: "good", counts: &counts.succeeded },
                Series { noun: "denial", tone: "bad", counts: &counts.denied },
            ],
        )
    });
    let captures = board.field.as_ref().map(|field| {
        charts::columns(&board.days, &[Series { noun: "capture", tone: "calm", counts: &field.captures }])
    });
    let held = board.field.iter().flat_map(|field| &field.held).map(|held| {
        Share::new(
            show::label(held.reason),
            format!("/console/held?reason={}", held.reason),
            "warn",
            held.count,
        )
    });
    let held = charts::shares(held);
    let contact = board.field.as_ref().map(contact).unwrap_or_default();
    let filter = RequestFilter { waiting: true, ..RequestFilter::default() };
    let waiting =
        list::list(&c.hub, &mut c.hub.db.read(), &c.decider(), &filter, &Paging::new(None, 200)).await?;
    let has_more_waiting = waiting.next_cursor.is_some();
    let waiting = waiting.items.len();
    let unsent = match c.to() {
        Ok(it) => unsent_mail::count_recent(&mut c.hub.db.read(), &it).await?,
        Err(_) => 0,
    };
    let is_new = c.admin.is_it_admin() && apps::of_org(&mut c.hub.db.read(), c.admin.org).await?.is_empty();
    Ok(render(&DashboardPage {
        open_alerts,
        waiting,
        has_more_waiting,
        unsent,
        is_new,
        c,
        board,
        sign_ins,
        captures,
        contact,
        held,
    }))
}

fn contact(Field { devices, .. }: &Field) -> Vec<Share> {
    let lines = [
        (LastContact::WithinHour, "good", devices.within_hour),
        (LastContact::WithinDay, "good", devices.within_day),
        (LastContact::WithinWeek, "warn", devices.within_week),
        (LastContact::Longer, "bad", devices.longer),
    ];
    charts::shares(lines.map(|(group, tone, count)| {
        Share::new(
            show::last_contact(&group).into(),
            format!("/console/devices?last_contact={group}"),
            tone,
            count,
        )
    }))
}
