//! Pipelines the batches of a backlog, so that the agent and the hub work at the same time.
//!
//! While the hub handles one batch, the agent stores the previous receipt and builds the next batch. Only one
//! request is in flight. The next is sent only if this one's signed answer is a receipt and nothing more. A
//! crash before a receipt is stored costs no more than a lost reply.

use super::outgoing::Outgoing;
use super::round::{Exchange, Round};
use super::{RequestFailure, SyncRun};
use crate::agent::Agent;

impl Agent {
    /// Runs one round, then more for as long as they only move the backlog. Returns the last.
    pub(super) async fn rounds(&self, run: &mut SyncRun) -> Result<Round, RequestFailure> {
        let plan = run.plan();
        // This is false in the first round, so that operators are refreshed after it and not after the whole
        // backlog.
        let may_pipeline = run.may_pipeline;
        let mut outgoing = self.next_request(&plan, &mut run.report)?;
        let mut unstored = None;
        loop {
            let meanwhile = async {
                // Lets the transport write the request first. Only the speed depends on that.
                tokio::task::yield_now().await;
                if let Some(exchange) = unstored.take() {
                    let round = self.store_answer(exchange, &mut run.report)?;
                    run.record_answer(&round.answer, &round.applied);
                }
                let next = outgoing
                    .last_row_if_more()
                    .filter(|_| may_pipeline)
                    .map(|last| self.request(&plan, Some(last)));
                Ok::<_, RequestFailure>(next.transpose()?.filter(Outgoing::has_captures))
            };
            let (verified, next) = tokio::join!(biased; self.send_request(&outgoing), meanwhile);
            let next = next?;
            let exchange = Exchange { verified: verified?, outgoing };
            run.may_pipeline = exchange.is_only_a_receipt();
            match next.filter(|_| run.may_pipeline) {
                Some(next) => {
                    outgoing = next;
                    unstored = Some(exchange);
                }
                None => return self.store_answer(exchange, &mut run.report),
            }
        }
    }
}
