//! Local accounts: one password for each verified address, whichever organisations use it.
//!
//! Until a password or an emailed code has been proved, an address with an account and one without take the same
//! steps and get the same words. What only the first needs is done apart from the request.

use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::random;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::time::{HOUR, MINUTE, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Account, IF_NOT_YOU, News};
use crate::access::assurance::Assurance;
use crate::base::db::{Conn, DbResult, Json, Tx, record, sql};
use crate::base::text::Email;
use crate::directory::orgs::password_rules::{LONGEST, MOST_HISTORY, PasswordRules};
use crate::directory::orgs::security::Security;
use crate::directory::people::User;
use crate::fronts::hub::Hub;
use crate::fronts::web::origin::Origin;
use crate::fronts::web::problem::{Outcome, Problem};
use crate::platform::audit::Event;
use crate::platform::journal::Revoked;
use crate::platform::limits::tries::{Allowance, Try};
use crate::platform::notices::Letter;
use crate::sign_in::factors::code::Code;
use crate::sign_in::providers::{Identity, is_local, local_id};
use crate::sign_in::sign_out::SignOut;

const LOCKOUT: Duration = MINUTE.saturating_mul(30);
const RESET_LIFETIME: Duration = MINUTE.saturating_mul(15);

record! {
    pub struct Password {
        subject: String,
        pub email: Email,
        hashes: Json<Vec<String>>,
        pub is_void: bool,
        pub set_at: Timestamp,
    }
}

pub async fn with_address(conn: &mut Conn, email: &Email) -> DbResult<Option<Password>> {
    sql!("SELECT * FROM passwords WHERE email_key = $1", email.key()).optional(conn).await
}

pub async fn of_subject(conn: &mut Conn, subject: &str) -> DbResult<Option<Password>> {
    sql!("SELECT * FROM passwords WHERE subject = $1", subject.to_owned()).optional(conn).await
}

fn identity(subject: String, email: Email, now: Timestamp) -> Identity {
    let assurance =
        Assurance { authenticated_at: Some(now), amr: vec!["pwd".into()], ..Assurance::default() };
    Identity { subject, proven_email: Some(email.clone()), shown_email: Some(email), assurance }
}

fn guesses(hub: &Hub, email: &Email) -> Allowance {
    Allowance::new(hub, &format!("passwords for {}", email.key()), 5, LOCKOUT)
}

fn apart(work: impl Future<Output = DbResult<()>> + Send + 'static) {
    tokio::spawn(async move {
        if let Err(error) = work.await {
            tracing::warn!(%error, "cannot record or send what followed a password form");
        }
    });
}

pub async fn check(hub: &Arc<Hub>, email: &Email, password: &Secret, origin: &Origin) -> Outcome<Identity> {
    let spraying = Allowance::by_address(hub, "wrong passwords", origin, 100, 10 * MINUTE);
    if spraying.is_spent(&mut hub.db.read()).await? {
        Try::Refused
            .or_refuse("There have been too many wrong passwords from this network. Wait 10 minutes.")?;
    }
    let guesses = guesses(hub, email);
    let taken = guesses.take_now(hub).await?.or_refuse(LOCKED)?;
    let stored = with_address(&mut hub.db.read(), email).await?;
    let hash = stored.as_ref().filter(|stored| !stored.is_void).and_then(|stored| stored.hashes.first());
    let is_right = password.expose().len() <= 8 * LONGEST && hub.hashing.matches(password, hash).await?;
    match stored {
        Some(stored) if is_right => {
            let mut tx = hub.db.begin().await?;
            guesses.restore(&mut tx).await?;
            // It may have been reset while it was being hashed.
            let is_current =
                of_subject(&mut tx, &stored.subject).await?.is_some_and(|now| now.set_at == stored.set_at);
            let now = hub.now();
            tx.commit().await?;
            is_current
                .then(|| identity(stored.subject, stored.email, now))
                .ok_or_else(|| Problem::invalid(WRONG))
        }
        stored => {
            spraying.take_now(hub).await?;
            apart(note_failure(hub.clone(), stored, taken, origin.clone()));
            Err(Problem::invalid(if taken == Try::Last { LOCKED } else { WRONG }))
        }
    }
}

const WRONG: &str = "The address or the password is wrong.";
const LOCKED: &str = "There have been five wrong passwords for this address, so it is locked. Wait 30 minutes, or reset the password.";

async fn note_failure(hub: Arc<Hub>, stored: Option<Password>, taken: Try, origin: Origin) -> DbResult<()> {
    let Some(stored) = stored else { return Ok(()) };
    let users = with_passwords(stored.joined(&mut hub.db.read()).await?);
    let mut tx = hub.db.begin().await?;
    News { event: Event::PasswordFailed, details: json!({}), words: None }
        .spread(&mut tx, &users, &origin, hub.now())
        .await?;
    if taken == Try::Last {
        let body = "Someone gave a wrong password five times. If that was not you, your password has held, but tell IT.";
        let words = Some(("Your account is locked for 30 minutes".into(), body.into()));
        News { event: Event::AccountLocked, details: json!({ "by": "password" }), words }
            .spread(&mut tx, &users, &origin, hub.now())
            .await?;
    }
    tx.commit().await
}

/// For an address that has just been proved.
pub async fn create(hub: &Hub, email: &Email, password: &Secret, rules: PasswordRules) -> Outcome<Identity> {
    rules.check(password, email)?;
    let (subject, hashes) = (random::text::<16>(), Json(vec![hub.hashing.hash(password).await?]));
    let mut tx = hub.db.begin().await?;
    let insert = sql!(
        "INSERT INTO passwords (subject, email, email_key, hashes, is_void, set_at) VALUES ($1, $2, $3, $4, FALSE, $5) ON CONFLICT DO NOTHING",
        subject,
        *email,
        email.key(),
        hashes,
        hub.now()
    );
    if insert.run(&mut tx).await? == 0 {
        return Err(Problem::conflict(
            "This address has a password already. Open the link in your email again, and sign in.",
        ));
    }
    guesses(hub, email).restore(&mut tx).await?;
    tx.commit().await?;
    Ok(identity(subject, email.clone(), hub.now()))
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum How {
    Changed,
    /// By emailed code. It ends every sign-in, since the old password may be in other hands.
    Reset,
}

/// The memberships that are registered with a local account.
fn with_passwords(joined: Vec<(User, Security)>) -> Vec<User> {
    joined.into_iter().map(|(user, _)| user).filter(|user| is_local(&user.provider_id)).collect()
}

impl Password {
    /// Those of its account, with any that it opens only through a link.
    async fn joined(&self, conn: &mut Conn) -> DbResult<Vec<(User, Security)>> {
        Account::of(conn, &local_id(), &self.subject).await?.joined(conn).await
    }

    /// `also` is those of an organisation that the person is only now joining.
    pub async fn rules(&self, conn: &mut Conn, also: Option<PasswordRules>) -> DbResult<PasswordRules> {
        let joined = self.joined(conn).await?;
        let own = joined
            .iter()
            .filter(|(user, _)| is_local(&user.provider_id))
            .map(|(_, security)| security.passwords);
        Ok(PasswordRules::strictest(own.chain(also)))
    }

    /// Returns when it was set.
    pub async fn replace(
        &self,
        hub: &Hub,
        new: &Secret,
        rules: PasswordRules,
        how: How,
        origin: &Origin,
    ) -> Outcome<Timestamp> {
        rules.check(new, &self.email)?;
        for earlier in self.hashes.iter().take(rules.history.max(1) as usize) {
            if hub.hashing.matches(new, Some(earlier)).await? {
                return Err(Problem::invalid("You have used that password recently. Choose another."));
            }
        }
        let newest = [hub.hashing.hash(new).await?].into_iter();
        let hashes: Vec<String> =
            newest.chain(self.hashes.iter().cloned()).take(MOST_HISTORY as usize).collect();
        let (mut tx, now) = (hub.db.begin_exclusive().await?, hub.now());
        let update = sql!(
            "UPDATE passwords SET hashes = $3, is_void = FALSE, set_at = $4 WHERE subject = $1 AND set_at = $2",
            self.subject,
            self.set_at,
            Json(hashes),
            now
        );
        if update.run(&mut tx).await? == 0 {
            return Err(Problem::conflict("The password was changed just now, from somewhere else."));
        }
        guesses(hub, &self.email).restore(&mut tx).await?;
        let joined = self.joined(&mut tx).await?;
        if how == How::Reset {
            let sign_out = SignOut { origin: origin.clone(), now, how: "password_reset" };
            for (user, _) in &joined {
                sign_out.everywhere(hub, &mut tx, user.id).await?;
            }
        }
        let body = format!("The password for {} has just been changed. {IF_NOT_YOU}", self.email);
        let words = Some(("Your password was changed".into(), body));
        News { event: Event::PasswordChanged, details: json!({ "how": how }), words }
            .spread(&mut tx, &with_passwords(joined), origin, now)
            .await?;
        hub.journal.record(&mut tx, &[Revoked::Password(self.subject.clone())], now).await?;
        tx.commit().await?;
        Ok(now)
    }
}

/// A restored database has a password that was replaced `at` a later time. Returns whether it had.
pub async fn void(tx: &mut Tx, subject: String, at: Timestamp) -> DbResult<bool> {
    Ok(sql!(
        "UPDATE passwords SET is_void = TRUE WHERE subject = $1 AND set_at < $2 AND NOT is_void",
        subject,
        at
    )
    .run(tx)
    .await?
        == 1)
}

/// Travels in the ticket of the browser that asked, so the code is of no use in any other.
#[derive(Serialize, Deserialize)]
pub struct Reset {
    pub email: Email,
    code: Code,
    asked_at: Timestamp,
}

/// Anyone can ask for these, to any address. One stranger cannot use up what its owner needs.
pub async fn allow_an_email(hub: &Hub, email: &Email, origin: &Origin) -> Outcome<()> {
    let (mut tx, to_there) = (hub.db.begin().await?, format!("emails to {}", email.key()));
    for (allowance, refusal) in [
        (
            Allowance::by_address(hub, "emails", origin, 60, HOUR),
            "Too many emails have been asked for from this network. Wait an hour.",
        ),
        (
            Allowance::by_address(hub, &to_there, origin, 3, HOUR),
            "You have asked for three emails to this address. Wait an hour.",
        ),
        (
            Allowance::new(hub, &to_there, 12, HOUR),
            "Too many emails to this address have been asked for. Wait an hour.",
        ),
    ] {
        allowance.must_take(&mut tx, refusal).await?;
    }
    Ok(tx.commit().await?)
}

impl Reset {
    pub async fn begin(hub: &Arc<Hub>, email: Email, origin: &Origin) -> Outcome<Self> {
        allow_an_email(hub, &email, origin).await?;
        let reset = Self { email, code: Code::of_digits(8), asked_at: hub.now() };
        let (hub, email, code) = (hub.clone(), reset.email.clone(), reset.code.spaced());
        apart(async move {
            let Some(stored) = with_address(&mut hub.db.read(), &email).await? else { return Ok(()) };
            let body = format!(
                "Your code is {code}\n\nType it on the page where you asked for it, within 15 minutes. Give it to nobody, not even IT. If you did not ask, ignore this message: nothing has changed.\n"
            );
            let mut tx = hub.db.begin().await?;
            Letter { to: stored.email, subject: "Reset your Fieldpass password".into(), body }
                .queue(&hub, &mut tx, hub.now() + RESET_LIFETIME)
                .await?;
            tx.commit().await
        });
        Ok(reset)
    }

    /// A password that is refused costs no try.
    pub async fn finish(&self, hub: &Hub, code: &Code, new: &Secret, origin: &Origin) -> Outcome<()> {
        const ASK_AGAIN: &str = "This code has run out, or has been tried too often. Ask for a new one.";
        if hub.now().since(self.asked_at) >= RESET_LIFETIME {
            return Err(Problem::invalid(ASK_AGAIN));
        }
        let tries =
            Allowance::new(hub, &format!("reset of {} at {}", self.email.key(), self.asked_at), 5, HOUR);
        tries.take_now(hub).await?.or_refuse(ASK_AGAIN)?;
        if *code != self.code {
            return Err(Problem::invalid("That is not the code in the latest email."));
        }
        let mut tx = hub.db.begin().await?;
        tries.restore(&mut tx).await?;
        let stored =
            with_address(&mut tx, &self.email).await?.filter(|stored| stored.set_at <= self.asked_at);
        tx.commit().await?;
        let stored = stored.ok_or_else(|| Problem::invalid(ASK_AGAIN))?;
        let rules = stored.rules(&mut hub.db.read(), None).await?;
        stored.replace(hub, new, rules, How::Reset, origin).await.map(drop)
    }
}
