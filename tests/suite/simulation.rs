//! A quick set of simulated runs. `make simulate` runs thousands.

use std::ops::Range;

use fieldpass_tests::simulation::{self, Totals};

use crate::prelude::*;

async fn run_seeds(db: Db, seeds: Range<u64>) {
    let mut totals = Totals::default();
    for seed in seeds {
        totals += simulation::run(seed, db.fresh().await).await.unwrap_or_else(|failure| panic!("{failure}"));
    }
    assert!(
        totals.delivered > 0 && totals.held > 0 && totals.revocations > 0,
        "too little happened: {totals:?}"
    );
}

#[tokio::test]
async fn the_promises_hold_under_random_faults_on_sqlite() {
    run_seeds(Db::Sqlite, 0..40).await;
}

#[tokio::test]
async fn the_promises_hold_under_random_faults_on_postgres() {
    if database::has_postgres() {
        run_seeds(Db::postgres().await, 40..50).await;
    }
}
