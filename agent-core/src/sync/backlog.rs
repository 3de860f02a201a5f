//! Keeps the agent and the hub at work together on a backlog.
//!
//! While the hub takes one batch, the agent stores the receipt for the one before and makes the one after. Only
//! one request is ever out, and the next goes only once this one has a signed receipt with no other news. A
//! crash before a receipt is stored costs no more than a lost reply.

use super::outgoing::Outgoing;
use super::round::{Answered, Round};
use super::{Pass, Setback};
use crate::agent::Agent;

impl Agent {
    /// One round, and as many more as are only about the backlog. Returns the last.
    pub(super) async fn rounds(&self, pass: &mut Pass) -> Result<Round, Setback> {
        let plan = pass.plan();
        // Never in the first round, since operators are refreshed after that and not after the whole backlog.
        let may_go_on = pass.is_flowing;
        let (mut outgoing, mut unstored) = (self.next_request(&plan, &mut pass.report)?, None);
        loop {
            let meanwhile = async {
                // Lets the transport write the request first. Only the speed depends on that.
                tokio::task::yield_now().await;
                if let Some(answered) = unstored.take() {
                    let round = self.take_in(answered, &mut pass.report)?;
                    pass.heard(&round.answer, &round.applied);
                }
                let next = outgoing.end().filter(|_| may_go_on).map(|end| self.request(&plan, Some(end)));
                Ok::<_, Setback>(next.transpose()?.filter(Outgoing::has_captures))
            };
            let (heard, next) = tokio::join!(biased; self.exchange(&outgoing), meanwhile);
            let (next, answered) = (next?, Answered { heard: heard?, outgoing });
            pass.is_flowing = answered.is_only_a_receipt();
            match next.filter(|_| pass.is_flowing) {
                Some(next) => (outgoing, unstored) = (next, Some(answered)),
                None => return self.take_in(answered, &mut pass.report),
            }
        }
    }
}
