//! Checks whether an operator may do something, from their lease. It needs no network, and the hub checks a
//! capture again when it arrives.

use fieldpass_protocol::json;
use fieldpass_protocol::policy::{Decision, Facts, Question};
use fieldpass_protocol::time::Timestamp;

use crate::agent::Agent;
use crate::error::{Error, Result};

fn refused(cause: impl std::fmt::Display) -> Error {
    Error::Input(format!("That cannot be asked: {cause}."))
}

fn facts(of: &str, json: &[u8]) -> Result<Facts> {
    let json = json::payload(json).map_err(|cause| refused(format_args!("its {of}: {cause}")))?;
    serde_json::from_str(json.get()).map_err(|_| refused(format_args!("its {of} must be a JSON object")))
}

impl Agent {
    /// Whether the operator's roles, and the app's policies if it has any, allow an action. `resource` and
    /// `context` are JSON objects. An app with policies needs this crate's feature `policies`.
    pub fn may(&self, action: &str, resource: &[u8], context: &[u8]) -> Result<Decision> {
        let action = action.parse().map_err(refused)?;
        let question =
            Question { action, resource: facts("resource", resource)?, context: facts("context", context)? };
        let snapshot = self.read_snapshot()?;
        let credentials = &snapshot.working_operator(self)?.credentials;
        let by_role = Decision::by_role(&credentials.lease.permissions, &question.action);
        match credentials.lease.judged.as_ref().filter(|_| by_role.allowed) {
            Some(judged) => by_policy(
                credentials.policies.as_deref().unwrap_or_default(),
                &judged.principal,
                &question,
                snapshot.now.at,
            ),
            None => Ok(by_role),
        }
    }
}

#[cfg(feature = "policies")]
fn by_policy(json: &str, principal: &Facts, question: &Question, now: Timestamp) -> Result<Decision> {
    use std::sync::{Arc, Mutex};

    use fieldpass_policy::{Circumstances, Policies};
    use fieldpass_protocol::encoding::Digest;

    use crate::agent::locked;

    // A screen asks once for each of its buttons, and parsing is most of the work.
    static LAST: Mutex<Option<(Digest, Arc<Policies>)>> = Mutex::new(None);
    let digest = Digest::of(json.as_bytes());
    let known = locked(&LAST).clone().filter(|(known, _)| *known == digest);
    let policies = match known {
        Some((_, policies)) => policies,
        None => {
            let parsed =
                serde_json::from_str(json).map_err(|cause| cause.to_string()).and_then(Policies::parse);
            let parsed = parsed.map_err(|cause| {
                Error::Failed(format!("This agent cannot read the app's policies: {cause}."))
            })?;
            locked(&LAST).insert((digest, Arc::new(parsed))).1.clone()
        }
    };
    Ok(policies.decide(question, &Circumstances { principal, now, on_device: true }))
}

#[cfg(not(feature = "policies"))]
fn by_policy(_: &str, _: &Facts, _: &Question, _: Timestamp) -> Result<Decision> {
    Err(Error::Failed(
        "This app has policies, and its agent was built without the feature `policies`.".into(),
    ))
}
