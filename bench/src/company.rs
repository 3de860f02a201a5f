//! Fills a hub with a large company: people through the import, and the rest straight into its database.

use std::time::Duration;

use fieldpass_tests::IT;
use fieldpass_tests::database::Db;
use fieldpass_tests::http::{post, text};
use fieldpass_tests::processes::HubProcess;

pub const PEOPLE: usize = 100_000;
const DEVICES: usize = 5000;
const ENTRIES: usize = 1_000_000;
const FILE_ROWS: usize = 25_000;

pub fn address(number: usize) -> String {
    format!("person{number}@example.com")
}

pub async fn wait_until_sealed(hub: &HubProcess, db: &Db) {
    let unsealed = "SELECT CAST((SELECT MAX(id) FROM audit) - (SELECT MAX(id) FROM audit_seals) AS TEXT)";
    while db.sql(&hub.data, unsealed).await.unwrap() != ["0"] {
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub async fn fill(hub: &HubProcess, db: &Db) {
    let token = text(&hub.sign_in("console", IT, None).await["access_token"]);
    for first in (0..PEOPLE).step_by(FILE_ROWS) {
        let rows = (first..first + FILE_ROWS).map(|number| {
            let role = match number % 100 {
                0 => "vault,member,",
                1..10 => "field,operator,north",
                10..20 => "field,operator,south",
                _ => "portal,member,",
            };
            format!("{},Person {number},{role}\n", address(number))
        });
        let file = format!("email,name,app,role,plant\n{}", rows.collect::<String>());
        post(hub.at("/api/v1/admin/imports/users")).bearer(&token).body(file).send().await.ok();
    }
    let one = async |query: &str| db.sql(&hub.data, query).await.unwrap().remove(0);
    let org = one(&format!("SELECT org_id FROM users WHERE email = '{IT}'")).await;
    let now: i64 = one("SELECT CAST(MAX(at) AS TEXT) FROM audit").await.parse().unwrap();
    let id = |number: &str| format!("'00000000-0000-4000-8000-' || CAST(100000000000 + {number} AS TEXT)");
    let bytes = if db.url().is_some() { "BYTEA" } else { "BLOB" };
    let people = format!(
        "people AS (SELECT id, email, ROW_NUMBER() OVER (ORDER BY id) AS n FROM users WHERE org_id = '{org}')"
    );
    let device = id("n");
    let devices = format!(
        "WITH {people} INSERT INTO devices (id, org_id, plant_id, app_id, label, label_key, jkt, public_key, status, enrolled_at, last_contact_at)
         SELECT {device}, '{org}', CASE n % 2 WHEN 0 THEN 'north' ELSE 'south' END, 'field', 'Phone ' || n, 'phone ' || n,
           CAST(SUBSTR(id, 5) AS {bytes}), '{{}}', 'active', {now}, {now} - n * 60000 FROM people WHERE n <= {DEVICES};
         WITH {people} INSERT INTO sessions (id, user_id, app_id, provider_id, device_id, scope, generation, ver, assurance, signed_in_at, rotated_at)
         SELECT id, people.id, 'field', 'entra', {}, '', 1, 1, (SELECT MIN(assurance) FROM sessions), {now}, {now} FROM people WHERE n <= 4 * {DEVICES}",
        id(&format!("1 + n % {DEVICES}"))
    );
    db.sql(&hub.data, &devices).await.unwrap();
    // A tenth at a time, oldest first, over a year.
    for round in 0..ENTRIES / PEOPLE {
        let serial = format!("(n + {})", round * PEOPLE);
        let step = 31_000_000_000 / ENTRIES;
        let entries = format!(
            "WITH {people} INSERT INTO audit (at, org_id, event, result, actor_id, user_id, app_id, device_id, ip, details, actor_email, user_email)
             SELECT {now} - ({ENTRIES} - {serial}) * {step}, '{org}',
               CASE WHEN n % 50 = 0 THEN 'login.denied' WHEN n % 3 = 0 THEN 'login.succeeded' ELSE 'token.refreshed' END,
               CASE n % 50 WHEN 0 THEN 'denied' ELSE 'success' END, id, id, CASE n % 5 WHEN 1 THEN 'field' ELSE 'portal' END,
               CASE n % 5 WHEN 1 THEN {} END, '192.0.2.1', '{{\"provider\":\"entra\"}}', email, email FROM people WHERE n <= {PEOPLE} ORDER BY n",
            id(&format!("1 + n / 5 % {DEVICES}"))
        );
        db.sql(&hub.data, &entries).await.unwrap();
        wait_until_sealed(hub, db).await;
    }
    if db.url().is_some() {
        // As autovacuum would have by now.
        db.sql(&hub.data, "VACUUM ANALYZE").await.unwrap();
    }
}
