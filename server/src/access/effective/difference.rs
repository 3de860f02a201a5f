//! The difference between a person's access before a change and after it.

use fieldpass_protocol::ids::UserId;

use crate::access::exclusions::Exclusion;
use crate::access::grants::Grant;
use crate::directory::governance::Governance;
use crate::platform::audit::Actor;

pub struct AccessChange {
    pub user: UserId,
    pub before: Vec<Grant>,
    /// Without the roles that are withheld.
    pub after: Vec<Grant>,
    /// One for each newly inherited role that would break a separation rule.
    pub withheld: Vec<Exclusion>,
}

impl AccessChange {
    pub fn new(
        rules: &Governance,
        actor: &Actor,
        user: UserId,
        before: Vec<Grant>,
        mut after: Vec<Grant>,
    ) -> Self {
        let exclude =
            |(grant, conflict)| Exclusion { made_by: None, ..Exclusion::of(&grant, actor, conflict) };
        let withheld = withhold_conflicts(rules, &before, &mut after).into_iter().map(exclude).collect();
        Self { user, before, after, withheld }
    }
}

/// The grants in `these` that give something that `others` do not.
pub fn not_in<'a>(these: &'a [Grant], others: &'a [Grant]) -> impl Iterator<Item = &'a Grant> {
    these.iter().filter(|grant| !others.iter().any(|other| other.slot() == grant.slot()))
}

/// Removes from `after` each newly inherited role that would break a separation rule. Returns those grants, each with
/// the reason.
pub fn withhold_conflicts(
    rules: &Governance,
    before: &[Grant],
    after: &mut Vec<Grant>,
) -> Vec<(Grant, String)> {
    let mut withheld = Vec::new();
    if rules.separations.is_empty() {
        return withheld;
    }
    let is_new = |grant: &Grant| {
        grant.is_inherited() && !before.iter().any(|old| old.app_and_role() == grant.app_and_role())
    };
    let mut held: Vec<_> = after.iter().filter(|grant| !is_new(grant)).map(Grant::app_and_role).collect();
    for grant in after.iter().filter(|grant| is_new(grant)) {
        match rules.conflict(&held, grant.app_and_role()) {
            Some(conflict) => withheld.push((grant.clone(), conflict)),
            None => held.push(grant.app_and_role()),
        }
    }
    after.retain(|grant| {
        !withheld.iter().any(|(conflicting, _)| grant.is_inherited() && conflicting.slot() == grant.slot())
    });
    withheld
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::grants::Source::{self, Admin, Group, Position};
    use crate::base::text::literal;
    use crate::directory::governance::{AppRole, Separation};

    type Held = &'static [(&'static str, Source)];

    fn grants(held: Held) -> Vec<Grant> {
        held.iter().map(|(role, source)| Grant::example("stores", role, *source)).collect()
    }

    /// Checks which roles are kept and which withheld, under a rule that separates `buyer` from `payer`.
    #[track_caller]
    fn check(before: Held, after: Held, kept: &[&str], withheld: &[&str]) {
        let roles = ["buyer", "payer"].map(|role| AppRole { app: literal("stores"), role: literal(role) });
        let separation = Separation { name: literal("Purchasing"), roles: roles.into() };
        let rules = Governance { separations: vec![separation], ..Governance::default() };
        let mut after = grants(after);
        let conflicts = withhold_conflicts(&rules, &grants(before), &mut after);
        assert_eq!(after.iter().map(|grant| grant.role.as_str()).collect::<Vec<_>>(), kept);
        assert_eq!(conflicts.iter().map(|(grant, _)| grant.role.as_str()).collect::<Vec<_>>(), withheld);
    }

    #[test]
    fn a_newly_inherited_role_that_conflicts_is_withheld() {
        check(&[("buyer", Admin)], &[("payer", Position), ("buyer", Admin)], &["buyer"], &["payer"]);
        check(&[("buyer", Group)], &[("payer", Position), ("buyer", Group)], &["buyer"], &["payer"]);
    }

    #[test]
    fn the_first_of_two_new_conflicting_roles_is_kept() {
        check(&[], &[("payer", Position), ("buyer", Group)], &["payer"], &["buyer"]);
    }

    #[test]
    fn roles_already_held_or_given_directly_are_never_withheld() {
        let both: Held = &[("buyer", Position), ("payer", Group)];
        check(both, both, &["buyer", "payer"], &[]);
        check(&[("buyer", Admin)], &[("buyer", Admin), ("payer", Admin)], &["buyer", "payer"], &[]);
    }

    #[test]
    fn a_new_role_with_no_conflict_is_kept() {
        check(&[("buyer", Admin)], &[("buyer", Admin), ("viewer", Group)], &["buyer", "viewer"], &[]);
        check(&[("buyer", Position)], &[("payer", Position)], &["payer"], &[]);
    }
}
