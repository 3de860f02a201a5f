//! Times the console's lists, as pages and as JSON, in a large company. Each list's own time goes to standard
//! error.

use std::path::Path;
use std::time::Instant;

use fieldpass_tests::browser::Browser;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::{Call, get, text};
use fieldpass_tests::processes::HubProcess;
use fieldpass_tests::{HEAD_NORTH, IT};

use crate::company;
use crate::table::{Table, quantile};

const TRIES: usize = 9;

/// In milliseconds.
pub async fn median(request: impl Fn() -> Call) -> f64 {
    let mut times = Vec::new();
    for _ in 0..TRIES {
        let start = Instant::now();
        let reply = request().send().await;
        times.push(start.elapsed());
        assert_eq!(reply.status, 200, "{}", reply.text());
    }
    quantile(&mut times, 0.5) / 1000.0
}

/// What the admin would ask for, including searches that find nothing and so must look at everything.
async fn lists(hub: &HubProcess, who: &str) -> Vec<String> {
    let email = company::address(company::PEOPLE / 2);
    let device = "00000000-0000-4000-8000-100000000006";
    let person = hub.user_id(&email).await;
    let midway = text(&hub.get(IT, "/audit?after=700000&limit=1").await.ok()["items"][0]["at"]);
    let day = format!("{midway:.10}");
    let shared = format!(
        "/console /console/search?q=nobody /console/search?q=person5 /console/devices /console/devices?status=silent /console/devices/{device} \
         /console/operators /console/operators?q=nobody /console/operators?q=person /console/held /devices /devices?q=nobody /grants /grants?app=field&plant=north"
    );
    let of_it = format!(
        "/console/people /console/people?q=nobody /console/people?active=false /console/people?after={person} /console/people/{person} \
         /console/admins /console/apps/portal/people /console/apps/portal/people?q=person \
         /console/apps/vault/people /console/matrix /console/matrix?app=vault /console/matrix?app=field&q=nobody \
         /console/audit /console/audit?after=500000 /console/audit?person={email} /console/audit?actor={IT} /console/audit?actor={IT}&event=logout \
         /console/audit?actor={IT}&app=console /console/audit?actor={IT}&result=denied /console/audit?app=vault /console/audit?app=portal&event=logout /console/audit?device={device} /console/audit?event=logout \
         /console/audit?result=denied /console/audit?result=error /console/audit?result=denied&app=vault /console/audit?event=token.refreshed&result=denied \
         /console/audit?event=login.denied&result=success /console/audit?to={day} /console/audit?from={day}&to={day}&event=login.denied \
         /users /users?q=nobody /users?email={email} /matrix /audit /audit?from={day}T00:00:00Z&to={midway} /audit?user_id={person} /audit/feed"
    );
    shared.split(' ').chain(of_it.split(' ').filter(|_| who == IT)).map(Into::into).collect()
}

pub async fn measure(folder: &Path, db: Db, name: &str, table: &mut Table) {
    let mut hub = HubProcess::start(&folder.join(name), &db).await;
    company::fill(&hub, &db).await;
    let mut times = Vec::new();
    for who in [IT, HEAD_NORTH] {
        let token = text(&hub.sign_in("console", who, None).await["access_token"]);
        let mut browser = Browser::default();
        browser.open_as(who, &hub.at("/console")).await;
        let cookies: Vec<String> =
            browser.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        for list in lists(&hub, who).await {
            let time = match list.starts_with("/console") {
                true => median(|| get(hub.at(&list)).header("cookie", cookies.join("; "))).await,
                false => median(|| get(hub.at(&format!("/api/v1/admin{list}"))).bearer(&token)).await,
            };
            eprintln!("{time:6.1} ms  {name}  {who}  {list}");
            times.push(time);
        }
    }
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    let floor = median(|| get(hub.at("/api/v1/admin/plants")).bearer(&token)).await;
    times.sort_by(f64::total_cmp);
    let usual = times[times.len() / 2];
    let slowest = times[times.len() - 1];
    table.row(
        &format!("A list in a large company, on {name}"),
        format!(
            "{usual:.1} ms, {:.1}×; slowest of {}, {slowest:.1} ms, {:.0}×",
            usual / floor,
            times.len(),
            slowest / floor
        ),
        &format!("a list of two plants, {floor:.2} ms"),
        "100 ms",
        slowest < 100.0,
    );
    hub.stop().await;
}
