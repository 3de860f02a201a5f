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
use crate::base::db::{self, Connector, DatabaseRisk, Db, Location};
use crate::base::object_stores::Store;
use crate::base::outbound::Outbound;
use crate::base::settings::{self, Mode, ProviderKind, Settings};
use crate::base::start_error::StartError;
use crate::field::attachments::Blobs;
use crate::fronts::open::issuer_of;
use crate::fronts::operator_app::OperatorApp;
use crate::platform::jobs;
use crate::platform::notices::{Mailer, SmsSender};
use crate::sign_in::providers::ProviderClients;
use crate::workflows::backup::schedule;
use crate::workflows::backup::store::Backups;

const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
struct CheckReport {
    failures: u32,
}

impl CheckReport {
    fn record(&mut self, what: &str, result: Result<impl Display, impl Display>) {
        match result {
            Ok(found) => self.pass(what, found),
            Err(fault) => self.fail(what, fault),
        }
    }

    fn pass(&self, what: &str, found: impl Display) {
        println!("ok    {what}: {found}");
    }

    fn fail(&mut self, what: &str, fault: impl Display) {
        self.failures += 1;
        println!("FAIL  {what}: {fault}");
    }

    /// For what works, and is probably not what was meant.
    fn warn(&self, what: &str, doubt: impl Display) {
        println!("warn  {what}: {doubt}");
    }
}

pub async fn run(stored: DataArguments) -> Result<(), StartError> {
    let mut hub_data = stored.find()?;
    let mut report = CheckReport::default();
    let issuer = issuer_of(&hub_data.settings);
    report.record(
        "settings",
        issuer.as_ref().map(|issuer| {
            if hub_data.is_demo { "the demo's own".into() } else { format!("the issuer is {issuer}") }
        }),
    );
    report.record("master key", hub_data.master().map(|_| hub_data.key_file.display()));
    for file in [&hub_data.key_file, &hub_data.data.join(settings::FILE)]
        .into_iter()
        .filter(|file| is_world_readable(file))
    {
        report.warn("secrets", format_args!("any user can read {}; run chmod o= on it", file.display()));
    }
    let opened = check_database(&hub_data, &mut report).await;
    if hub_data.data.is_dir() {
        check_stores(&hub_data, opened.as_ref(), &mut report).await;
    }
    if let Ok(issuer) = &issuer
        && !hub_data.is_demo
    {
        check_services(&hub_data.data, &mut hub_data.settings, issuer, &mut report).await;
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

fn is_world_readable(file: &Path) -> bool {
    #[cfg(unix)]
    return file.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o004 != 0);
    #[cfg(not(unix))]
    false
}

struct InspectedDatabase {
    opened: OpenedHub,
    version: i64,
    risks: Vec<DatabaseRisk>,
}

async fn check_pooler(location: &Location) -> Result<(), StartError> {
    if location.is_missing() {
        return Ok(());
    }
    let db = Db::connect(location, Connector::Command).await?;
    db.close().await;
    db.pooler_fault().map_or(Ok(()), |fault| Err(StartError::Refused(fault.into())))
}

async fn check_database(hub_data: &HubData, report: &mut CheckReport) -> Option<OpenedHub> {
    let inspect = async {
        check_pooler(&hub_data.location).await?;
        let opened = hub_data.open_as_it_is().await?;
        let version = opened.db.version().await?;
        let risks = opened.db.risks(SystemClock.now()).await?;
        Ok::<_, StartError>(InspectedDatabase { opened, version, risks })
    };
    let InspectedDatabase { opened, version, risks } = match inspect.await {
        Ok(inspected) => inspected,
        Err(error) => {
            report.fail("database", format_args!("{}: {error}", hub_data.location));
            return None;
        }
    };
    for risk in risks {
        match risk {
            DatabaseRisk::Unusable(why) => report.fail("database", why),
            DatabaseRisk::Risky(why) => report.warn("database", why),
        }
    }
    let upgrade = if version < db::VERSION {
        format!(", which the next start takes to {}", db::VERSION)
    } else {
        String::new()
    };
    report.pass(
        "database",
        format_args!("{}, opened by the master key, at schema {version}{upgrade}", hub_data.location),
    );
    Some(opened)
}

async fn check_stores(hub_data: &HubData, opened: Option<&OpenedHub>, report: &mut CheckReport) {
    match Blobs::open(&hub_data.data, &hub_data.settings.attachments) {
        Err(error) => report.fail("attachments", error),
        Ok(blobs) => {
            report.record("attachments", try_store(&blobs.store).await);
            if let Some(clamd) = &blobs.clamd {
                let scanned = with_timeout(async { clamd.begin().await?.finding().await }).await;
                report.record("virus scanner", scanned.map(|_| "it scanned an empty file"));
            }
        }
    }
    match Backups::open(&hub_data.data, &hub_data.settings.backup) {
        Err(error) => report.fail("backups", error),
        Ok(None) if hub_data.is_demo => {}
        Ok(None) => report.warn("backups", "none are scheduled; set backup.store"),
        Ok(Some(backups)) => {
            report.record("backups", try_store(&backups.store.0).await);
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

async fn check_services(data: &Path, settings: &mut Settings, issuer: &HubAddress, report: &mut CheckReport) {
    if let Err(error) = Outbound::new(settings.outbound.clone()) {
        report.fail("outbound", error);
    }
    let has_proxy = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]
        .into_iter()
        .any(|name| std::env::var_os(name).is_some_and(|value| !value.is_empty()));
    if has_proxy && settings.outbound.filtering_proxy.is_none() {
        report.warn(
            "outbound",
            "calls for organisations other than the first will not use the proxy; see outbound.filtering_proxy",
        );
    }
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
                let what = format!("provider {}", provider.id);
                if let ProviderKind::GitHub { .. } = provider.settings.kind {
                    report
                        .pass(&what, "set; GitHub publishes nothing to check, so only a sign-in can try it");
                    continue;
                }
                let describe = |keys| {
                    format!("found, with {keys} signing keys; only a sign-in can try the client secret")
                };
                report.record(&what, provider.count_keys(SystemClock.now()).await.map(describe));
            }
        }
    }
    match settings.mail.take().map(|mail| Mailer::new(mail, issuer, outbound.clone())) {
        Some(Ok(mailer)) => report.record("mail", with_timeout(mailer.check()).await),
        Some(Err(error)) => report.fail("mail", error),
        None => {}
    }
    if let Some(sms) = settings.sms.take() {
        report.record("sms", SmsSender::new(sms, outbound.clone()).map(|_| "set; only a message can try it"));
    }
    match OperatorApp::open(data, std::mem::take(&mut settings.operator_app), issuer, Mode::Real) {
        Ok(None) => {}
        Ok(Some(app)) => report.pass("operator app", app.page()),
        Err(error) => report.fail("operator app", error),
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
            report.pass("public address", format_args!("{issuer} is ready"));
        }
        Ok(reply) => report.warn("public address", format_args!("{issuer} answered {}", reply.status())),
        Err(error) => report.warn("public address", format_args!("{issuer} does not answer: {error}")),
    }
}
