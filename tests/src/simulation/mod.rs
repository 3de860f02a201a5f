//! A seeded simulation: real agents and the real hub, under random faults, judged by the three promises.
//!
//! The seed decides every event and every fault, and events run one after another, so a seed that fails
//! fails again. A crash is a process that is dropped and opened afresh, between requests or while a
//! reply is on its way; crashes inside a transaction are left to the `kill -9` tests.

mod events;
mod ledger;

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use self::ledger::Ledger;
use crate::database::Db;
use crate::hub::TestHub;
use crate::phone::Phone;
use crate::{OP1, OP2, Seeded};

const OPERATORS: [&str; 2] = [OP1, OP2];
const PIN: &str = "4711";

struct Simulation {
    random: Seeded,
    hub: TestHub,
    hub_is_up: bool,
    /// The number of events that had passed at the hub's backup.
    hub_backup: Option<usize>,
    handsets: Vec<Handset>,
    ledger: Ledger,
    /// Operators whose access has been taken away at some time.
    troubled: BTreeSet<&'static str>,
    days_passed: f64,
    trace: Vec<String>,
}

struct Handset {
    phone: Phone,
    /// Its enrolment, and the event that made it.
    device: Option<(String, usize)>,
    /// Those whom nothing has given cause to be signed out, each with the event that signed them in.
    signed_in: Vec<(&'static str, usize)>,
    has_backup: bool,
}

/// What a run exercised, to show that the faults do happen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub events: usize,
    pub captures: usize,
    pub delivered: usize,
    pub held: usize,
    /// Captures that went with a disk that was rolled back, where no copy was left on either side.
    pub destroyed: usize,
    pub revocations: usize,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.events += other.events;
        self.captures += other.captures;
        self.delivered += other.delivered;
        self.held += other.held;
        self.destroyed += other.destroyed;
        self.revocations += other.revocations;
    }
}

/// The error names the seed and lists the events that led to the failure.
pub async fn run(seed: u64, db: Db) -> Result<Totals, String> {
    let hub = TestHub::start(db.clone()).await;
    let mut simulation = Simulation {
        random: Seeded(seed),
        handsets: Vec::new(),
        hub,
        hub_is_up: true,
        hub_backup: None,
        ledger: Ledger::default(),
        troubled: BTreeSet::new(),
        days_passed: 0.0,
        trace: Vec::new(),
    };
    let outcome = AssertUnwindSafe(simulation.play()).catch_unwind().await;
    simulation.hub.stop().await;
    let again = match db {
        Db::Sqlite => format!("make simulate FIRST={seed} RUNS=1"),
        Db::Postgres(_) => format!("cargo test --workspace simulation::postgres::seed_{seed}"),
    };
    db.remove().await;
    outcome.map_err(|panic| {
        let cause = panic
            .downcast_ref::<String>()
            .cloned()
            .or_else(|| panic.downcast_ref::<&str>().map(ToString::to_string));
        format!(
            "{}\nseed {seed} failed: {}\nRun it again with: {again}",
            simulation.trace.join("\n"),
            cause.unwrap_or_default()
        )
    })
}

impl Simulation {
    async fn play(&mut self) -> Totals {
        for index in 0..1 + self.random.below(2) {
            self.handsets.push(Handset {
                phone: Phone::new(&self.hub.world),
                device: None,
                signed_in: Vec::new(),
                has_backup: false,
            });
            self.enroll(index).await;
        }
        // Most runs keep their disks, so that the strictest checks apply to them throughout.
        let rolls_back = self.random.chance(30);
        for _ in 0..20 + self.random.below(40) {
            self.event(rolls_back).await;
            self.handsets.iter().for_each(Handset::check_sign_ins);
        }
        self.settle().await;
        Totals { events: self.trace.len(), ..self.ledger.audit(&self.hub, &self.handsets).await }
    }

    /// Mends the link and lets every phone finish, as the field would in the end.
    async fn settle(&mut self) {
        self.trace.push("the faults end".into());
        self.start_hub().await;
        // Every token expires, so that each sign-in has to prove itself with a refresh.
        self.hub.world.pass(9 * fieldpass_protocol::time::HOUR);
        for index in 0..self.handsets.len() {
            while self.handsets[index].phone.link.deliver_late().await.is_some() {}
            self.finish_syncing(index).await;
            let Handset { phone, signed_in, .. } = &self.handsets[index];
            for (email, _) in signed_in {
                let operator = phone.as_operator(email);
                operator.unlock(PIN).unwrap();
                let status = operator.status().unwrap();
                assert_eq!(
                    status.state,
                    fieldpass_agent_core::State::Active,
                    "a fault signed {email} out: {:?}",
                    status.message
                );
            }
        }
    }
}

impl Handset {
    fn check_sign_ins(&self) {
        let status = self.phone.status().unwrap();
        for (email, _) in &self.signed_in {
            assert!(
                status.operators.iter().any(|operator| operator.email == *email),
                "a fault signed {email} out: {:?}",
                status.message
            );
        }
    }
}
