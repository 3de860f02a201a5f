//! Converts an app's rules to and from a form.

use std::collections::BTreeMap;
use std::time::Duration;

use fieldpass_protocol::ids::{Permission, Role};
use serde::de::DeserializeOwned;

use super::form::{Form, fault, value};
use super::show::{UNITS, duration};
use crate::access::apps::{RecordRules, Rules};
use crate::access::terms::TermsKind;
use crate::platform::error::{OpError, OpResult};

pub fn joined(items: &[impl ToString], between: &str) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(between)
}

pub fn write(rules: &Rules) -> Form {
    let roles: Vec<String> = rules
        .roles
        .iter()
        .map(|(role, permissions)| {
            if permissions.is_empty() {
                role.to_string()
            } else {
                format!("{role} = {}", joined(permissions, ", "))
            }
        })
        .collect();
    let duration_text = |seconds: Option<u32>| {
        seconds.map(|seconds| duration(Duration::from_secs(seconds.into()))).unwrap_or_default()
    };
    let on = |flag: bool| if flag { "on".into() } else { String::new() };
    let records = rules.records.clone().unwrap_or_default();
    let fields = [
        ("name", rules.name.to_string()),
        ("active", on(rules.active)),
        ("tier", rules.tier.to_string()),
        ("require_mfa", on(rules.require_mfa)),
        ("personal_devices", on(rules.personal_devices)),
        ("roles", roles.join("\n")),
        ("client_permissions", joined(&rules.client_permissions, ", ")),
        ("redirects", rules.redirects.join("\n")),
        ("loopback_redirects", on(rules.loopback_redirects)),
        ("logout_redirects", rules.logout_redirects.join("\n")),
        ("back_channel_logout", joined(rules.backchannel_logout_uri.as_slice(), "")),
        ("home_page", joined(rules.home_url.as_slice(), "")),
        ("signing_alg", rules.signing_alg.to_string()),
        ("access_token", duration_text(rules.access_seconds)),
        ("unused_refresh_token", duration_text(rules.refresh_idle_seconds)),
        ("idle_sign_in", duration_text(rules.sign_in_idle_seconds)),
        ("whole_sign_in", duration_text(rules.sign_in_max_seconds)),
        ("offline_lease", duration_text(rules.lease_seconds)),
        ("capture_kinds", joined(rules.device.kinds.as_deref().unwrap_or_default(), ", ")),
        ("attachments", on(rules.device.attachments)),
        ("records", on(rules.records.is_some())),
        ("amendments", on(rules.amendments)),
        ("record_readers", joined(&records.readers, ", ")),
        ("record_reviewers", joined(&records.reviewers, ", ")),
        ("pin", rules.device.pin.to_string()),
        ("shortest_pin", rules.device.pin_min_length.to_string()),
        ("pin_tries", rules.device.pin_tries.to_string()),
        ("idle_lock", duration_text(Some(rules.device.idle_lock_seconds))),
    ];
    let mut form = Form::default();
    for (name, text) in fields {
        form.set(name, text);
    }
    for provider in &rules.providers {
        form.set("providers", provider);
    }
    for role in &records.hub_roles {
        form.set("record_hub_roles", role);
    }
    for (kind, version) in &rules.terms {
        form.set(&format!("terms_{kind}"), version);
    }
    form
}

/// What the form does not show, such as the safeguards that are IT's alone, stays as it was.
pub fn read(form: &Form, mut rules: Rules, is_it_admin: bool) -> OpResult<Rules> {
    form.expected().must_match(&rules)?;
    rules.name = form.required("name")?;
    rules.active = form.is_on("active");
    rules.roles = roles(form)?;
    rules.redirects = form.text("redirects").split_whitespace().map(Into::into).collect();
    rules.loopback_redirects = form.is_on("loopback_redirects");
    rules.signing_alg = form.required("signing_alg")?;
    rules.access_seconds = seconds(form, "access_token")?;
    rules.refresh_idle_seconds = seconds(form, "unused_refresh_token")?;
    rules.home_url = form.optional("home_page")?;
    rules.backchannel_logout_uri = form.optional("back_channel_logout")?;
    if rules.on_devices() {
        rules.lease_seconds = seconds(form, "offline_lease")?;
        let records = RecordRules {
            hub_roles: form.all("record_hub_roles")?,
            readers: names("record_readers", form.text("record_readers"))?,
            reviewers: names("record_reviewers", form.text("record_reviewers"))?,
        };
        rules.records = form.is_on("records").then_some(records);
        rules.amendments = form.is_on("amendments");
        let device = &mut rules.device;
        let kinds = names("capture_kinds", form.text("capture_kinds"))?;
        // An empty field can mean "any kind" or "no kind". It means "no kind" only if the saved list was
        // empty.
        device.kinds = if kinds.is_empty() { device.kinds.take().filter(Vec::is_empty) } else { Some(kinds) };
        device.attachments = form.is_on("attachments");
        device.pin = form.required("pin")?;
        device.pin_min_length = form.number("shortest_pin")?.unwrap_or(device.pin_min_length);
        device.pin_tries = form.number("pin_tries")?.unwrap_or(device.pin_tries);
        device.idle_lock_seconds = seconds(form, "idle_lock")?.unwrap_or(device.idle_lock_seconds);
    } else {
        rules.logout_redirects = form.text("logout_redirects").split_whitespace().map(Into::into).collect();
        rules.sign_in_idle_seconds = seconds(form, "idle_sign_in")?;
        rules.sign_in_max_seconds = seconds(form, "whole_sign_in")?;
        rules.client_permissions = names("client_permissions", form.text("client_permissions"))?;
    }
    if is_it_admin {
        rules.tier = form.required("tier")?;
        rules.require_mfa = form.is_on("require_mfa");
        if rules.on_devices() {
            rules.personal_devices = form.is_on("personal_devices");
        }
        let chosen = form.all("providers")?;
        if chosen.is_empty() {
            return Err(fault("providers", "choose at least one"));
        } else if chosen.len() != rules.providers.len()
            || !chosen.iter().all(|id| rules.providers.contains(id))
        {
            rules.providers = chosen;
        }
        rules.terms.clear();
        for kind in TermsKind::ALL {
            rules.terms.extend(form.number(&format!("terms_{kind}"))?.map(|version: u32| (*kind, version)));
        }
    }
    Ok(rules)
}

/// Replaces the API's field names in an error with the form's labels.
pub fn with_form_labels(mut error: OpError) -> OpError {
    let fields = [
        ("access_seconds", "Access token"),
        ("refresh_idle_seconds", "Unused refresh token"),
        ("lease_seconds", "Offline lease"),
        ("sign_in_idle_seconds", "Idle sign-in"),
        ("sign_in_max_seconds", "Whole sign-in"),
        ("device.pin_min_length", "Shortest PIN"),
        ("device.pin_tries", "PIN tries"),
        ("device.idle_lock_seconds", "Idle lock"),
        ("personal_devices", "Each phone has one user"),
    ];
    error.detail = fields
        .iter()
        .fold(error.detail, |detail, (field, label)| detail.replace(field, &format!("“{label}”")));
    error
}

pub fn names<T: DeserializeOwned>(field: &str, text: &str) -> OpResult<Vec<T>> {
    text.split(|c: char| c == ',' || c.is_whitespace())
        .filter(|name| !name.is_empty())
        .map(|name| value(field, name))
        .collect()
}

/// One a line, as `role = permission, permission`.
pub fn roles(form: &Form) -> OpResult<BTreeMap<Role, Vec<Permission>>> {
    let mut roles = BTreeMap::new();
    for line in form.text("roles").lines().filter(|line| !line.trim().is_empty()) {
        let (role, permissions) = line.split_once('=').unwrap_or((line, ""));
        if roles.insert(value("roles", role.trim())?, names("roles", permissions)?).is_some() {
            return Err(fault("roles", format_args!("{} is there twice", role.trim())));
        }
    }
    Ok(roles)
}

/// Reads a length of time, such as "8 hours", "15 min" or "7d".
pub fn seconds(form: &Form, name: &str) -> OpResult<Option<u32>> {
    let text = form.text(name).to_lowercase().replace(' ', "");
    let read = || {
        let (count, unit) = text.split_at_checked(text.find(|c: char| !c.is_ascii_digit())?)?;
        let (length, _) = UNITS.iter().find(|(_, known)| format!("{known}s").starts_with(unit))?;
        count.parse::<u32>().ok()?.checked_mul(length.as_secs() as u32)
    };
    if text.is_empty() {
        return Ok(None);
    }
    let help = "write a whole number and a unit, such as 15 minutes, 8 hours or 7 days";
    read().map(Some).ok_or_else(|| fault(name, help))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_time(text: &str) -> OpResult<Option<u32>> {
        let mut form = Form::default();
        form.set("time", text);
        seconds(&form, "time")
    }

    #[test]
    fn a_time_is_a_whole_number_and_the_start_of_a_unit() {
        for (text, expected) in [
            ("", None),
            ("30s", Some(30)),
            ("15 min", Some(900)),
            ("1 Hour", Some(3600)),
            ("8 hours", Some(28_800)),
            ("7d", Some(604_800)),
        ] {
            assert_eq!(read_time(text).unwrap(), expected, "{text:?}");
        }
        for text in ["8", "hours", "1.5 hours", "-1 day", "2 weeks", "50000 days"] {
            assert!(read_time(text).is_err(), "{text:?}");
        }
    }
}
