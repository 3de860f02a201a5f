//! `fieldpass check`: tries everything that the settings name, and changes nothing that lasts.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fieldpass_protocol::address::HubAddress;
use fieldpass_protocol::random;
use object_store::ObjectStoreExt;

use super::stored::{DataArguments, HubData, OpenedHub};
use crate::base::clock::{Clock, SystemClock};
use crate::base::db;
use crate::base::object_stores::Store;
use crate::base::outbound::Outbound;
use crate::base::settings::{self, Mode, ProviderKind, Settings};
use crate::base::start_error::StartError;
use crate::field::attachments::Blobs;
use crate::fronts::open::issuer_of;
use crate::fronts::operator_app::OperatorApp;
use crate::platform::jobs;
use crate::platform::notices::{Mailer, Texter};
use crate::sign_in::providers::ProviderClients;
use crate::workflows::backup::schedule;
use crate::workflows::backup::store::Backups;

const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
struct CheckReport {
    failures: u32,
}

impl CheckReport {
    fn tell(&mut self, what: &str, result: Result<impl Display, impl Display>) {
        match result {
            Ok(found) => println!("ok    {what}: {found}"),
            Err(fault) => {
                self.failures += 1;
                println!("FAIL  {what}: {fault}");
            }
        }
    }

    fn fail(&mut self, what: &str, fault: impl Display) {
        self.tell(what, Err::<&str, _>(fault));
    }

    /// For what works, and is probably not what was meant.
    fn warn(&self, what: &str, doubt: impl Display) {
        println!("warn  {what}: {doubt}");
    }
}

pub async fn run(stored: DataArguments) -> Result<(), StartError> {
    let mut place = stored.find()?;
    let mut report = CheckReport::default();
    let issuer = issuer_of(&place.settings);
    report.tell(
        "settings",
        issuer.as_ref().map(|issuer| {
            if place.is_demo { "the demo's own".into() } else { format!("the issuer is {issuer}") }
        }),
    );
    report.tell("master key", place.master().map(|_| place.key_file.display()));
    for file in
        [&place.key_file, &place.data.join(settings::FILE)].into_iter().filter(|file| is_open_to_all(file))
    {
        report.warn("secrets", format_args!("any user can read {}; run chmod o= on it", file.display()));
    }
    let opened = database(&place, &mut report).await;
    if place.data.is_dir() {
        stores(&place, opened.as_ref(), &mut report).await;
    }
    if let (Ok(issuer), false) = (&issuer, place.is_demo) {
        outside(&place.data, &mut place.settings, issuer, &mut report).await;
    }
    if let Some(opened) = opened {
        opened.db.close().await;
    }
    match report.failures {
        0 => Ok(()),
        1 => Err(StartError::Refused("one check failed".into())),
        failures => Err(StartError::Refused(format!("{failures} checks failed"))),
    }
}

fn is_open_to_all(file: &Path) -> bool {
    #[cfg(unix)]
    return file.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o004 != 0);
    #[cfg(not(unix))]
    false
}

async fn database(place: &HubData, report: &mut CheckReport) -> Option<OpenedHub> {
    let looked = async {
        let opened = place.open_as_it_is().await?;
        let version = opened.db.version().await?;
        let faults = opened.db.faults(SystemClock.now()).await?;
        Ok::<_, StartError>((opened, version, faults))
    };
    let (opened, version, faults) = looked
        .await
        .map_err(|error| report.fail("database", format_args!("{}: {error}", place.location)))
        .ok()?;
    for fault in faults {
        match fault {
            db::DatabaseRisk::Unusable(why) => report.fail("database", why),
            db::DatabaseRisk::Risky(why) => report.warn("database", why),
        }
    }
    let upgrade = if version < db::VERSION {
        format!(", which the next start takes to {}", db::VERSION)
    } else {
        String::new()
    };
    report.tell(
        "database",
        Ok::<_, &str>(format!("{}, opened by the master key, at schema {version}{upgrade}", place.location)),
    );
    Some(opened)
}

async fn stores(place: &HubData, opened: Option<&OpenedHub>, report: &mut CheckReport) {
    match Blobs::open(&place.data, &place.settings.attachments) {
        Err(error) => report.fail("attachments", error),
        Ok(blobs) => {
            report.tell("attachments", try_store(&blobs.store).await);
            if let Some(clamd) = &blobs.clamd {
                let scanned = with_timeout(async { clamd.begin().await?.finding().await }).await;
                report.tell("virus scanner", scanned.map(|_| "it scanned an empty file"));
            }
        }
    }
    match Backups::open(&place.data, &place.settings.backup) {
        Err(error) => report.fail("backups", error),
        Ok(None) if place.is_demo => {}
        Ok(None) => report.warn("backups", "none are scheduled; set backup.store"),
        Ok(Some(backups)) => {
            report.tell("backups", try_store(&backups.shelf.0).await);
            let Some(opened) = opened else { return };
            match jobs::last_success(&mut opened.db.read(), schedule::JOB).await {
                Ok(Some(last)) if SystemClock.now().since(last) < 2 * backups.every => {}
                Ok(Some(last)) => report.warn("backups", format_args!("the last was made at {last}")),
                _ => report.warn("backups", "none has been made yet; the hub makes one when it starts"),
            }
        }
    }
}

async fn with_timeout<T>(work: impl Future<Output = Result<T, impl Display>>) -> Result<T, String> {
    let done = tokio::time::timeout(CHECK_TIMEOUT, work).await.map_err(|_| "it did not answer in time")?;
    done.map_err(|error| error.to_string())
}

async fn try_store(store: &Store) -> Result<&'static str, String> {
    let path = format!("check-{}", random::text::<9>()).into();
    let tried = async {
        store.put(&path, "check".into()).await?;
        store.get(&path).await?.bytes().await?;
        store.delete(&path).await
    };
    with_timeout(tried).await.map(|()| "a file was written, read and deleted")
}

async fn outside(data: &Path, settings: &mut Settings, issuer: &HubAddress, report: &mut CheckReport) {
    let outbound = Arc::<Outbound>::default();
    match ProviderClients::new(std::mem::take(&mut settings.providers), issuer, data, outbound.clone()) {
        Err(error) => report.fail("providers", error),
        Ok(providers) => {
            if providers.catalogue().for_admins().is_empty() && settings.mail.is_none() {
                report.fail(
                    "providers",
                    format_args!(
                        "no admin can sign in until {} has one that is not Google or GitHub",
                        settings::FILE
                    ),
                );
            }
            for provider in providers.all() {
                if let ProviderKind::GitHub { .. } = provider.settings.kind {
                    report.tell(
                        &format!("provider {}", provider.id),
                        Ok::<_, String>(
                            "set; GitHub publishes nothing to check, so only a sign-in can try it",
                        ),
                    );
                    continue;
                }
                let found = provider.count_keys(SystemClock.now()).await;
                let found = found.map(|keys| {
                    format!("found, with {keys} signing keys; only a sign-in can try the client secret")
                });
                report.tell(&format!("provider {}", provider.id), found);
            }
        }
    }
    match settings.mail.take().map(Mailer::new) {
        Some(Ok(mailer)) => report.tell("mail", with_timeout(mailer.check()).await),
        Some(Err(error)) => report.fail("mail", error),
        None => {}
    }
    if let Some(sms) = settings.sms.take() {
        report.tell("sms", Texter::new(sms, outbound.clone()).map(|_| "set; only a message can try it"));
    }
    match OperatorApp::open(data, std::mem::take(&mut settings.operator_app), issuer, Mode::Real) {
        Ok(None) => {}
        app => report
            .tell("operator app", app.map(|app| app.map(|app| app.page().to_string()).unwrap_or_default())),
    }
    if !issuer.is_loopback() && settings.trusted_proxies.is_empty() {
        report.warn(
            "proxy",
            "trusted_proxies is empty, so every request will seem to come from the proxy that ends TLS",
        );
    }

    // The hub need not be running yet, so this only warns.
    let request = axum::http::Request::get(issuer.url("/readyz").as_str()).body(Vec::new());
    match async { outbound.call(request?).await }.await {
        Ok(reply) if reply.status().is_success() => {
            report.tell("public address", Ok::<_, &str>(format!("{issuer} is ready")))
        }
        Ok(reply) => report.warn("public address", format_args!("{issuer} answered {}", reply.status())),
        Err(error) => report.warn("public address", format_args!("{issuer} does not answer: {error}")),
    }
}
