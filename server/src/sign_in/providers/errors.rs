//! Providers' errors, in words that a person can act on.
//!
//! Anyone can write an error into a callback's address, so a page shows only the hub's own sentences.

/// Entra's device check always fails in a private browser, which the phone libraries use by default.
const DEVICE_NOT_RECOGNISED: &str = "Microsoft allows this sign-in only from a device that your company manages and \
    finds compliant. A private browser cannot prove that, so use an ordinary one. In a phone app, ask IT to check \
    the phone, and to turn off the app's private browser.";
const BROWSER_NOT_APPROVED: &str =
    "A company policy at Microsoft does not allow this browser or app. Ask IT which one to use.";

const ENTRA: &[(&str, &str)] = &[
    (
        "50005",
        "A company policy at Microsoft does not allow this kind of device. Use another device, or ask IT.",
    ),
    ("50011", "The hub's redirect address is not registered with Microsoft. Ask IT to add it."),
    ("50020", "That account is not part of your company's directory. Sign in with your company account."),
    ("50053", "Microsoft has locked your account for now. Wait a while, or ask IT to unlock it."),
    ("50057", "Your Microsoft account is disabled. Ask IT if you think this is a mistake."),
    ("50058", "You are not signed in at Microsoft. Try again."),
    ("50076", "Microsoft needs your second factor. Try again, and approve the request when it asks."),
    (
        "50079",
        "You have to set up a second factor at Microsoft first. Try again and follow its steps, or ask IT.",
    ),
    ("50097", DEVICE_NOT_RECOGNISED),
    ("50105", "IT has not assigned you to this sign-in at Microsoft. Ask IT to."),
    ("53000", DEVICE_NOT_RECOGNISED),
    (
        "53001",
        "Microsoft allows this sign-in only from a computer that is joined to your company's domain. \
         Use one, outside a private browser window, or ask IT.",
    ),
    ("53002", BROWSER_NOT_APPROVED),
    (
        "53003",
        "A company policy at Microsoft blocks this sign-in, perhaps from this device or place. Ask IT.",
    ),
    (
        "53004",
        "Microsoft sees a risk in this sign-in, and will not let you set up a second factor here. Ask IT.",
    ),
    ("53009", BROWSER_NOT_APPROVED),
    ("65001", "An admin has yet to give the hub consent at Microsoft. Ask IT."),
    ("65004", "You declined at Microsoft. Try again, and accept, to sign in."),
    ("530003", DEVICE_NOT_RECOGNISED),
    ("7000222", "The hub's secret for Microsoft has expired. Ask IT to renew it."),
];

const BY_ERROR: &[(&str, &str)] = &[
    ("access_denied", "The sign-in was cancelled or refused there. Try again, or ask IT."),
    (
        "admin_policy_enforced",
        "Your Workspace's admin does not allow this sign-in. Ask IT to trust the hub there.",
    ),
    ("org_internal", "That account is outside your company's Workspace. Sign in with your company account."),
    (
        "disallowed_useragent",
        "Google does not allow signing in inside an app's own window. Use your browser.",
    ),
    ("invalid_client", "The provider does not accept the hub's credentials. Ask IT to check them."),
    ("unauthorized_client", "The provider does not accept the hub's credentials. Ask IT to check them."),
    (
        "redirect_uri_mismatch",
        "The hub's redirect address is not registered with the provider. Ask IT to add it.",
    ),
    ("invalid_grant", "The sign-in took too long, or its page was opened twice. Try again."),
    ("server_error", "The provider had a fault. Try again in a few minutes."),
    ("temporarily_unavailable", "The provider is busy. Try again in a few minutes."),
];

/// The sentence to show for a provider's error. Entra's numbers may change, so no other logic depends on
/// them.
pub fn explain(error: &str, description: Option<&str>) -> String {
    let number =
        description.and_then(|text| text.split_once("AADSTS")?.1.split(|c: char| !c.is_ascii_digit()).next());
    let find = |table: &[(&str, &'static str)], key| {
        table.iter().find(|(known, _)| Some(*known) == key).map(|(_, sentence)| *sentence)
    };
    let sentence = find(ENTRA, number)
        .or(find(BY_ERROR, Some(error)))
        .unwrap_or("It was refused there. Try again, or ask IT.");
    match number.filter(|number| (4..=7).contains(&number.len())) {
        Some(number) => format!("{sentence} (AADSTS{number})"),
        None => sentence.into(),
    }
}
