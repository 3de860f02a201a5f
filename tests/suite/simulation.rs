//! A few simulated runs, each a test of its own. `make simulate` runs thousands.

use std::sync::OnceLock;

use fieldpass_tests::simulation::{self, Totals};

use crate::prelude::*;

/// Each seed runs once, for whichever test asks first: its own, or the one that adds them up.
fn run(test_name: &str, db: impl AsyncFnOnce() -> Db + Send) -> Totals {
    static OUTCOMES: [OnceLock<Result<Totals, String>>; 50] = [const { OnceLock::new() }; 50];
    let seed: usize = test_name.strip_prefix("seed_").unwrap().parse().unwrap();
    let outcome =
        OUTCOMES[seed].get_or_init(|| wait_for(async || simulation::run(seed as u64, db().await).await));
    outcome.clone().unwrap_or_else(|failure| panic!("{failure}"))
}

/// Makes a test of each `seed_N`, and one more that shows that the faults did happen.
macro_rules! seeds {
    (on $db:expr, if $can_run:expr; $($seed:ident)+) => {
        $(
            #[test]
            fn $seed() {
                if $can_run {
                    run(stringify!($seed), async || $db);
                }
            }
        )+

        #[test]
        fn together_the_seeds_deliver_hold_and_revoke() {
            if $can_run {
                let mut totals = Totals::default();
                $(totals += run(stringify!($seed), async || $db);)+
                assert!(
                    totals.delivered > 0 && totals.held > 0 && totals.revocations > 0,
                    "too little happened: {totals:?}"
                );
            }
        }
    };
}

mod sqlite {
    use super::*;

    seeds! {
        on Db::Sqlite, if true;
        seed_00 seed_01 seed_02 seed_03 seed_04 seed_05 seed_06 seed_07 seed_08 seed_09
        seed_10 seed_11 seed_12 seed_13 seed_14 seed_15 seed_16 seed_17 seed_18 seed_19
        seed_20 seed_21 seed_22 seed_23 seed_24 seed_25 seed_26 seed_27 seed_28 seed_29
        seed_30 seed_31 seed_32 seed_33 seed_34 seed_35 seed_36 seed_37 seed_38 seed_39
    }
}

mod postgres {
    use super::*;

    seeds! {
        on Db::postgres().await, if database::has_postgres();
        seed_40 seed_41 seed_42 seed_43 seed_44 seed_45 seed_46 seed_47 seed_48 seed_49
    }
}
