//! Parses and evaluates an app's Cedar policies.
//!
//! The hub and the Rust agent share this code. `web/agent` must give the same answers, which `vectors.json`
//! tests.

mod facts;
mod limits;
mod validate;

use std::collections::{BTreeSet, HashSet};

use cedar_policy::{
    AuthorizationError, Authorizer, Context, Decision as CedarDecision, Effect, Entities, Entity, EntityId,
    EntityUid, PolicyId, PolicySet, Request,
};
use fieldpass_protocol::policy::{Basis, Book, Decision, Facts, Question};
use fieldpass_protocol::time::Timestamp;
use miette::Diagnostic;

pub use self::facts::{OWN_CONTEXT, TARGET};

/// The inputs to a decision that the hub or the agent supplies, and that a question cannot set.
pub struct Circumstances<'a> {
    pub principal: &'a Facts,
    pub now: Timestamp,
    pub on_device: bool,
}

pub struct Policies {
    pub book: Book,
    set: PolicySet,
}

impl Policies {
    pub fn parse(book: Book) -> Result<Self, String> {
        limits::check(&book.text)?;
        let written = limits::with_large_stack(|| book.text.parse::<PolicySet>().map_err(Box::new))
            .map_err(|error| describe_error(&book.text, &*error))?;
        if written.templates().next().is_some() {
            return Err("a policy has a slot, such as ?principal, and nothing fills slots".into());
        }
        let mut set = PolicySet::new();
        for policy in written.policies() {
            let id = policy.annotation("id").filter(|id| !id.is_empty());
            let id =
                id.ok_or(r#"give each policy a name, as in @id("own-plant"), for its decisions to quote"#)?;
            set.add(policy.new_id(PolicyId::new(id))).map_err(|_| format!("two policies are named {id}"))?;
        }
        Ok(Self { book, set })
    }

    fn has_permit(&self) -> bool {
        self.set.policies().any(|policy| policy.effect() == Effect::Permit)
    }

    /// What the policies alone decide. The caller must check the roles.
    pub fn decide(&self, question: &Question, circumstances: &Circumstances<'_>) -> Decision {
        let undecidable =
            |cause: String| Decision::new(Basis::Undecidable, format!("This cannot be decided: {cause}."));
        let response = match self.request(question, circumstances) {
            Ok((request, entities)) => {
                limits::with_large_stack(|| Authorizer::new().is_authorized(&request, &self.set, &entities))
            }
            Err(cause) => return undecidable(cause),
        };
        let deciding: BTreeSet<&PolicyId> = response.diagnostics().reason().collect();
        let names =
            |ids: &BTreeSet<&PolicyId>| ids.iter().map(|id| AsRef::<str>::as_ref(*id).to_owned()).collect();
        let mut errors: Vec<_> = response
            .diagnostics()
            .errors()
            .map(|AuthorizationError::PolicyEvaluationError(error)| error)
            .collect();
        errors.sort_by_key(|error| error.policy_id());
        match (response.decision(), errors.first()) {
            (CedarDecision::Deny, _) if !deciding.is_empty() => {
                let message = deciding.iter().find_map(|id| self.set.annotation(id, "message"));
                Decision {
                    policies: names(&deciding),
                    ..Decision::new(Basis::Forbidden, message.unwrap_or("A policy forbids this."))
                }
            }
            (_, Some(first)) => Decision {
                policies: names(&errors.iter().map(|error| error.policy_id()).collect()),
                ..undecidable(first.inner().to_string())
            },
            (CedarDecision::Deny, None) => Decision::new(Basis::NotPermitted, "No policy permits this."),
            (CedarDecision::Allow, None) => {
                Decision { policies: names(&deciding), ..Decision::new(Basis::Allowed, "Allowed.") }
            }
        }
    }

    fn request(
        &self,
        question: &Question,
        circumstances: &Circumstances<'_>,
    ) -> Result<(Request, Entities), String> {
        let id = circumstances.principal.get("id").and_then(|id| id.as_str()).unwrap_or_default();
        let principal = uid("User", id)?;
        let resource = uid("Resource", "asked")?;
        let described = [
            (principal.clone(), facts::all(circumstances.principal)),
            (resource.clone(), facts::declared("resource", &self.book.resource, &question.resource)?),
        ];
        let entities = described
            .into_iter()
            .map(|(uid, facts)| Entity::new(uid, facts, HashSet::new()).map_err(error_text));
        let entities =
            Entities::from_entities(entities.collect::<Result<Vec<_>, _>>()?, None).map_err(error_text)?;
        let context = Context::from_pairs(facts::context(&self.book, &question.context, circumstances)?)
            .map_err(error_text)?;
        let action = uid("Action", question.action.as_str())?;
        Ok((Request::new(principal, action, resource, context, None).map_err(error_text)?, entities))
    }
}

fn uid(kind: &str, id: &str) -> Result<EntityUid, String> {
    Ok(EntityUid::from_type_name_and_id(kind.parse().map_err(error_text)?, EntityId::new(id)))
}

fn error_text(cause: impl ToString) -> String {
    cause.to_string()
}

/// The error's message, with its line number and Cedar's advice.
fn describe_error(text: &str, error: &dyn Diagnostic) -> String {
    let label = error.labels().into_iter().flatten().next();
    let line = label
        .as_ref()
        .map(|label| text.bytes().take(label.offset()).filter(|byte| *byte == b'\n').count() + 1);
    let advice = error.help().map(error_text).or_else(|| label?.label().map(error_text));
    format!(
        "{}{error}{}",
        line.map(|line| format!("line {line}: ")).unwrap_or_default(),
        advice.map(|advice| format!("; {advice}")).unwrap_or_default()
    )
}
