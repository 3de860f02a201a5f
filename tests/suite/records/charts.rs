//! Charts, read from the table under each. The arithmetic has unit tests.

use super::*;

async fn a_chart_has_its_forms_limits_a_gap_and_a_way_to_the_odd_record(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let mut sent = Vec::new();
    for (hours, pressure) in [(8, 54.0), (8, 56.0), (8, 5.5), (48, 55.0), (8, 57.0), (8, 52.5)] {
        hub.world.pass(HOUR * hours);
        sent.push(sender.reading(&hub, kpa(pressure)).await);
    }
    sender.reading(&hub, json!({ "asset": "pump", "pressure_kpa": 80 })).await;

    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let page = head.get("/records/chart").await;
    has(
        &words_in(&page),
        &[
            "Pressure (kPa)",
            "Highest allowed: 100 kPa",
            "Feed pump 1 80 kPa",
            "Main boiler 6 5.5 kPa 46.67 kPa 57 kPa",
        ],
    );
    has(&page.text(), &[&format!(r#"<a href="/console/records/{}">5.5 kPa</a>"#, id(&sent[2]))]);
    let boiler = page.text().split(r#"<g class="series s2">"#).nth(1).unwrap().to_owned();
    assert_eq!(browser::between(&boiler, r#"class="line" d=""#, "\"").unwrap().matches('M').count(), 2);

    has(&head.reads("/records/chart?answer=asset").await, &["Main boiler 6 Feed pump 1"]);
    has(&head.reads("/records/chart?q=feed&split=:none").await, &["All 1 80 kPa"]);
    has(&head.reads("/records/chart?to=2031-03-01").await, &["No answers on these days"]);
    has(&words_in(&head.get("/records/chart?from=1999-01-01").await), &["at most ten years"]);
}

async fn packed_records_chart_as_unpacked_ones_do_and_follow_their_amendments(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let odd = sender.reading(&hub, kpa(5.5)).await;
    sender.send_all(&hub, (0..2199).map(|n| filled("reading", kpa(50 + n % 11)))).await;
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let until_packed = async || {
        eventually("a packed block", async || {
            (hub.count("record_blocks WHERE packed IS NOT NULL").await == 1).then_some(())
        })
        .await
    };
    let by_operator = format!("/records/chart?operator_id={}", hub.user_id(OP1).await);
    has(&head.reads(&by_operator).await, &["Main boiler 2,200 5.5 kPa 54.98 kPa 60 kPa", "Each day"]);
    until_packed().await;
    has(&head.reads("/records/chart").await, &["Main boiler 2,200 5.5 kPa 54.98 kPa 60 kPa"]);

    sender.amend(&hub, &odd, kpa(99)).await;
    for _ in ["at once", "packed again"] {
        has(&head.reads("/records/chart").await, &["Main boiler 2,200 50 kPa 55.02 kPa 99 kPa"]);
        until_packed().await;
    }
}

async fn values_in_different_units_are_charted_apart(db: Db) {
    let (hub, mut sender) = plant(db).await;
    sender.reading(&hub, kpa(55)).await;
    sender.send_all(&hub, vec![change_to_bar(&hub, 0.5).await; 2]).await;
    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    has(&head.reads("/records/chart?split=:none").await, &["All 2 0.5 bar", "Left out: 1 value in kPa"]);
    has(
        &head.reads("/records/chart?split=:none&unit=kPa").await,
        &["All 1 55 kPa", "Left out: 2 values in bar"],
    );
}

on_both!(
    values_in_different_units_are_charted_apart,
    a_chart_has_its_forms_limits_a_gap_and_a_way_to_the_odd_record,
    packed_records_chart_as_unpacked_ones_do_and_follow_their_amendments,
);
