//! Gets a PIN from the environment or the terminal.

use std::io::IsTerminal;

use fieldpass_agent_core::protocol::secret::Secret;
use fieldpass_agent_core::{Agent, Error, Result, State};

fn from_environment(name: &str) -> Option<Secret> {
    std::env::var(name).ok().map(|pin| pin.trim().to_owned()).filter(|pin| !pin.is_empty()).map(Into::into)
}

/// Reads from the terminal, since standard input may be a capture. With no terminal it returns `None`, so a
/// script is never left waiting.
fn prompt(question: &str) -> Option<Secret> {
    std::io::stderr().is_terminal().then(|| rpassword::prompt_password(question).ok().map(Into::into))?
}

fn is_waiting_for_pin(agent: &Agent) -> Result<bool> {
    if agent.state()? != State::Locked {
        return Ok(false);
    }
    let status = agent.status()?;
    Ok(status
        .operators
        .iter()
        .any(|operator| operator.has_pin && Some(&operator.email) == status.operator.as_ref()))
}

/// The PIN to check, if any. One in the environment is always checked, so a wrong one fails even if the
/// operator is unlocked.
pub fn given(agent: &Agent) -> Result<Option<Secret>> {
    match from_environment("FIELDPASS_PIN") {
        None if is_waiting_for_pin(agent)? => Ok(prompt("PIN: ")),
        given => Ok(given),
    }
}

pub fn unlock(agent: &Agent) -> Result<()> {
    given(agent)?.map_or(Ok(()), |pin| agent.unlock(pin.expose()))
}

pub fn set(agent: &Agent) -> Result<()> {
    let is_locked = is_waiting_for_pin(agent)?;
    let replacement = from_environment("FIELDPASS_NEW_PIN");
    if is_locked || replacement.is_some() {
        unlock(agent)?;
    }
    let pin = match replacement.or_else(|| from_environment("FIELDPASS_PIN")) {
        Some(pin) => pin,
        None => {
            let pin = prompt("New PIN: ").ok_or_else(|| {
                Error::Input("Give the PIN in FIELDPASS_PIN, or run this in a terminal.".into())
            })?;
            if prompt("The same again: ").is_none_or(|again| again.expose() != pin.expose()) {
                return Err(Error::Input("The two PINs differ. Nothing was changed.".into()));
            }
            pin
        }
    };
    agent.set_pin(pin.expose())
}
