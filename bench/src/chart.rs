//! Times publishing a six-level org chart. It has 100,000 people on its lowest level, who inherit their roles
//! from its top.

use std::time::Instant;

use fieldpass_tests::IT;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::post;
use fieldpass_tests::processes::HubProcess;
use serde_json::{Value, json};

use crate::company::{PEOPLE, address, wait_until_sealed};
use crate::fleet::plant;
use crate::table::Table;

/// The number of positions on each level. Below the top each is even, so a position has its parent's plant.
const LEVELS: [usize; 6] = [1, 4, 20, 120, 1200, 12_000];

fn id(level: usize, number: usize) -> String {
    format!("L{level}-{}", number % LEVELS[level])
}

/// The chart as JSON. The last `moved` people are each in the next position along.
fn chart(people: usize, moved: usize) -> String {
    let positions = LEVELS.iter().enumerate().flat_map(|(level, count)| {
        (0..*count).map(move |number| json!({ "id": id(level, number), "parent": level.checked_sub(1).map(|above| id(above, number)), "plant": plant(number) }))
    });
    let people = (0..people).map(|number| json!({ "email": address(number), "position": id(5, number + usize::from(number + moved >= people)) }));
    json!({ "positions": positions.collect::<Value>(), "people": people.collect::<Value>() }).to_string()
}

async fn seconds_to_publish(hub: &HubProcess, chart: String) -> f64 {
    let start = Instant::now();
    post(hub.at("/api/v1/admin/chart")).bearer(&hub.scim_token()).body(chart).send().await.ok();
    start.elapsed().as_secs_f64()
}

pub async fn fill(hub: &HubProcess, table: &mut Table) {
    seconds_to_publish(hub, chart(0, 0)).await;
    for (holder, app, role) in
        [(id(0, 0), "field", "operator"), (id(0, 0), "portal", "member"), (id(3, 0), "portal", "admin")]
    {
        hub.put(
            IT,
            "/templates",
            json!({ "holder": "position", "holder_id": holder, "app": app, "roles": [{ "role": role }] }),
        )
        .await
        .ok();
    }
    let first = seconds_to_publish(hub, chart(PEOPLE, 0)).await;
    let same = seconds_to_publish(hub, chart(PEOPLE, 0)).await;
    let moves = seconds_to_publish(hub, chart(PEOPLE, 1000)).await;
    table.row(
        "Publishing a chart of 100,000 people",
        format!("with 1,000 moved, {moves:.1} s; with all of them new, {first:.1} s"),
        &format!("with no change, {same:.1} s"),
        "",
        true,
    );
    // Sealing the audit entries for all that must not count towards the cost of a refresh.
    wait_until_sealed(hub, &Db::Sqlite).await;
}
