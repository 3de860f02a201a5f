//! Housekeeping carries on past a step that fails.

use crate::prelude::*;

async fn a_failing_step_holds_up_neither_key_rotation_nor_retention(db: Db) {
    let hub = TestHub::start_with(db, "retention.capture_days = 7").await;
    let phone = Phone::ready(&hub).await;
    phone.take_readings(2);
    phone.synced().await;
    let keys_before = hub.count("signing_keys").await;
    let failures = async |step: &str| {
        hub.metric(&format!("fieldpass_housekeeping_failures_total{{step=\"{step}\"}}")).await
    };

    // The very first step cannot find its table.
    hub.sql("ALTER TABLE spent_proofs RENAME TO hidden").await.unwrap();
    hub.world.pass(29 * DAY);
    assert!(hub.try_sweep().await.is_err());
    assert_eq!(hub.count("signing_keys").await, keys_before + 1);
    assert_eq!(hub.count("captures WHERE size > 0").await, 0);
    assert_eq!(failures("spent_proofs").await, 1.0);
    assert_eq!(failures("key_rotation").await, 0.0);

    hub.sql("ALTER TABLE hidden RENAME TO spent_proofs").await.unwrap();
    hub.sweep().await;
    assert_eq!(failures("spent_proofs").await, 1.0);
    assert_eq!(hub.count("spent_proofs").await, 0);
}

on_both!(a_failing_step_holds_up_neither_key_rotation_nor_retention);
