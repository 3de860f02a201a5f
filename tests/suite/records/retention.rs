//! Retention erases all that was derived from a capture.

use super::*;

const MARK: &str = "quartz";

/// The tables that have the mark in any column, as text or as bytes.
async fn tables_with_mark(hub: &TestHub) -> Vec<String> {
    let hex: String = MARK.bytes().map(|byte| format!("{byte:02x}")).collect();
    let (columns, as_hex) = match hub.db.url() {
        Some(_) => (
            "SELECT table_name || ' ' || column_name FROM information_schema.columns WHERE table_schema = current_schema()",
            "CAST(@ AS TEXT)",
        ),
        None => (
            "SELECT t.name || ' ' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c WHERE t.type = 'table'",
            "lower(hex(@))",
        ),
    };
    let searches = hub.sql(columns).await.unwrap().into_iter().map(|place| {
        let (table, column) = place.split_once(' ').unwrap();
        let column = format!("\"{column}\"");
        let bytes = as_hex.replace('@', &column);
        format!("SELECT DISTINCT '{table}' FROM {table} WHERE CAST({column} AS TEXT) LIKE '%{MARK}%' OR {bytes} LIKE '%{hex}%'")
    });
    let mut tables = hub.sql(&Vec::from_iter(searches).join("; ")).await.unwrap();
    tables.sort();
    tables.dedup();
    tables
}

async fn nothing_derived_outlives_its_capture(db: Db) {
    let hub = TestHub::start_with(db, "retention.capture_days = 3").await;
    let mut sender = Sender::at(&hub, "north", OP1).await;
    sender.reading(&hub, kpa(0)).await;
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let above = json!({ "do": "number", "plant": "north", "form": "reading", "answer": "pressure_kpa", "comparison": "above", "limit": "5" });
    head.posts("/records/thresholds", above).await;
    let old = sender.reading(&hub, with(kpa(9), json!({ MARK: MARK }))).await;
    sender.send_all(&hub, [filled(MARK, json!({ "n": 1 }))]).await;
    review(&hub, HEAD_NORTH, &old, "returned", MARK).await.ok();
    let alert = hub.sql("SELECT id FROM alerts").await.unwrap().remove(0);
    head.posts("/alerts", json!({ "id": alert, "comment": MARK })).await;
    hub.world.pass(2 * DAY);
    sender.send_all(&hub, vec![filled("reading", json!({ "pressure_kpa": 1 })); 2050]).await;
    eventually("packed blocks", async || {
        (hub.count("record_blocks WHERE packed IS NOT NULL").await == 2).then_some(())
    })
    .await;
    let derived = "alerts app_events capture_reviews captures documents record_block_columns record_blocks record_columns record_forms record_words records";
    assert_eq!(tables_with_mark(&hub).await.join(" "), derived);

    hub.world.pass(36 * HOUR);
    hub.sweep().await;
    assert_eq!(tables_with_mark(&hub).await, [""; 0]);
    assert_eq!(
        (hub.count("records").await, &events(&hub).await[0]["data"]),
        (2050, &json!({ "id": old["id"] }))
    );
    has(&Visitor::new(&hub, HEAD_NORTH).await.reads("/records/chart").await, &["All 2,050 1 1 1"]);
    eventually("the block to be packed again", async || {
        (hub.count("record_blocks WHERE packed IS NOT NULL").await == 1).then_some(())
    })
    .await;
}

on_both!(nothing_derived_outlives_its_capture);
