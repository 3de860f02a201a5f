//! What a browser has proved, beside what one membership of that person has to prove themselves with.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::ids::{ProviderId, UserId};
use fieldpass_protocol::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::Account;
use super::passwords::{self, Password};
use crate::access::assurance::{Assurance, Level, STEP_UP};
use crate::access::gate;
use crate::base::db::{Conn, DbResult};
use crate::directory::orgs::security::{self, Security};
use crate::directory::people::User;
use crate::platform::error::{OpError, OpResult};
use crate::platform::providers::{Providers, is_local};
use crate::sign_in::factors::recovery::{self, SeparateFactors};
use crate::sign_in::factors::{self, Factor, FactorKind, FactorProof};
use crate::sign_in::providers::Identity;

#[derive(Clone, Serialize, Deserialize)]
pub struct Proven {
    pub provider: ProviderId,
    pub identity: Identity,
    /// When the provider vouched for them.
    pub signed_in_at: Timestamp,
    pub proofs: Vec<FactorProof>,
}

impl Proven {
    pub fn add(&mut self, proof: FactorProof) {
        self.proofs.retain(|earlier| (&earlier.ring, earlier.kind) != (&proof.ring, proof.kind));
        self.proofs.push(proof);
    }

    /// The joined memberships that have a second factor, of which this browser has shown none `since` then. An
    /// organisation with factors off relies on none, and could not recover a lost one.
    pub async fn unproved(
        &self,
        conn: &mut Conn,
        account: &Account,
        since: Timestamp,
    ) -> DbResult<Vec<UserId>> {
        let mut unproved = Vec::new();
        for (user, security) in account.joined(conn).await? {
            if !security.has_factors() {
                continue;
            }
            let ring = recovery::separate_factors(conn, user.id)
                .await?
                .map_or_else(|| account.id.clone(), |own| own.ring);
            let counts = |proof: &FactorProof| {
                proof.ring == ring
                    && proof.at > since
                    && (proof.kind != FactorKind::Phone || security.sms_fallback)
            };
            if !self.proofs.iter().any(counts)
                && factors::of_set(conn, &ring).await?.iter().any(|factor| factor.kind.stands_alone())
            {
                unproved.push(user.id);
            }
        }
        Ok(unproved)
    }
}

pub struct Credentials {
    pub proven: Proven,
    pub user: User,
    pub security: Security,
    pub account: Account,
    /// Set once IT has recovered this membership, while the account's factors serve others too.
    pub separate_factors: Option<SeparateFactors>,
    pub factors: Vec<Factor>,
    /// If that is what they signed in with.
    pub password: Option<Password>,
    /// Every organisation that relies on these factors takes a text message.
    all_take_texts: bool,
}

impl Credentials {
    pub async fn of(conn: &mut Conn, user: User, proven: &Proven) -> DbResult<Self> {
        let account = Account::of(conn, &proven.provider, &proven.identity.subject).await?;
        let security = security::of(conn, user.org_id).await?;
        let separate_factors = recovery::separate_factors(conn, user.id).await?;
        let factors =
            factors::of_set(conn, separate_factors.as_ref().map_or(&account.id, |own| &own.ring)).await?;
        let password = match is_local(&proven.provider) {
            true => passwords::of_subject(conn, &proven.identity.subject).await?,
            false => None,
        };
        let all_take_texts = security.sms_fallback
            && account
                .joined(conn)
                .await?
                .iter()
                .all(|(_, other)| other.sms_fallback || !other.has_factors());
        Ok(Self {
            proven: proven.clone(),
            user,
            security,
            account,
            separate_factors,
            factors,
            password,
            all_take_texts,
        })
    }

    pub fn factor_set(&self) -> &String {
        self.separate_factors.as_ref().map_or(&self.account.id, |own| &own.ring)
    }

    /// The digest of IT's recovery code, until it has been used.
    pub fn awaited_code(&self) -> Option<Digest> {
        self.separate_factors.as_ref().and_then(|own| own.code)
    }

    pub fn of_kind(&self, kind: FactorKind) -> impl Iterator<Item = &Factor> {
        self.factors.iter().filter(move |factor| factor.kind == kind)
    }

    pub fn has(&self, kind: FactorKind) -> bool {
        self.of_kind(kind).next().is_some()
    }

    /// Backup codes and text messages only stand in for one.
    pub fn has_a_factor(&self) -> bool {
        self.factors.iter().any(|factor| factor.kind.stands_alone())
    }

    pub fn takes_texts(&self, is_for_changes: bool) -> bool {
        if is_for_changes { self.all_take_texts } else { self.security.sms_fallback }
    }

    fn latest_proof(&self, is_for_changes: bool) -> Option<&FactorProof> {
        let counts = |proof: &&FactorProof| {
            proof.ring == *self.factor_set()
                && (proof.kind != FactorKind::Phone || self.takes_texts(is_for_changes))
        };
        self.proven.proofs.iter().filter(counts).max_by_key(|proof| proof.at)
    }

    /// `asked` is the level that an app wants, which the caller must see reached.
    pub fn assurance(&self, asked: Option<Level>) -> Assurance {
        let mut assurance = self.proven.identity.assurance.clone();
        assurance.is_linked = self.user.provider_id != self.proven.provider && self.account.owns(&self.user);
        assurance.level = asked;
        if let Some(proof) = self.latest_proof(false).filter(|_| self.security.has_factors()) {
            assurance.amr.retain(|method| method != "mfa" && method != proof.kind.amr());
            assurance.amr.extend([proof.kind.amr().into(), "mfa".into()]);
            assurance.authenticated_at = Some(proof.at);
            assurance.level = asked.or(Some(Level::Mfa));
        }
        assurance
    }

    /// Whether they have just proved the best that they have, as any change to their account needs.
    pub fn may_change(&self, now: Timestamp) -> bool {
        let proved_at = match self.has_a_factor() {
            true => self.latest_proof(true).map(|proof| proof.at),
            false => Some(self.proven.signed_in_at),
        };
        proved_at.is_some_and(|at| now.since(at) < STEP_UP)
    }

    /// For the password and the linked providers, which every organisation relies on. One organisation's recovery
    /// gives a ring that proves nothing to the others, so each of theirs must have been shown too.
    pub async fn must_be_proved_for_every_org(&self, conn: &mut Conn, now: Timestamp) -> OpResult<()> {
        if self.awaited_code().is_none()
            && self.may_change(now)
            && self.proven.unproved(conn, &self.account, now - STEP_UP).await?.is_empty()
        {
            return Ok(());
        }
        Err(OpError::conflict(
            "Another organisation of yours knows you by a different second factor. Switch to it and show that one first. A password can also be reset by email, from the sign-in page.",
        ))
    }

    /// A provider's `require_mfa` is the hub operator's rule, which no factor of an organisation's meets.
    pub fn lacks_the_providers_factor(&self, providers: &Providers) -> bool {
        !self.proven.identity.assurance.has_mfa()
            && gate::person_needs_mfa(providers, &self.user, &self.proven.provider, None)
    }

    pub fn has_another_password(&self) -> bool {
        is_local(&self.proven.provider)
            && self
                .password
                .as_ref()
                .is_none_or(|password| password.is_void || password.set_at > self.proven.signed_in_at)
    }

    /// What was proved opens nothing any more.
    pub fn is_overtaken(&self) -> bool {
        self.user.was_signed_out_since(self.proven.signed_in_at) || self.has_another_password()
    }

    /// Those who are to hear of a change to these factors. Any other organisation would learn of this one.
    pub async fn audience(&self, conn: &mut Conn) -> DbResult<Vec<User>> {
        let mut users = vec![self.user.clone()];
        if self.separate_factors.is_none() {
            for (user, security) in self.account.joined(conn).await? {
                if user.id != self.user.id
                    && security.has_factors()
                    && recovery::separate_factors(conn, user.id).await?.is_none()
                {
                    users.push(user);
                }
            }
        }
        Ok(users)
    }
}
