//! `fieldpass keys rotate`.

use std::sync::Arc;

use clap::{Args, Subcommand};

use super::{Data, environment};
use crate::clock::{Clock, SystemClock};
use crate::db::{Db, Location, facts};
use crate::demo;
use crate::hub::{MODE, StartError, at, master_key_file};
use crate::journal::{Journal, Revoked};
use crate::keys::{Keys, MasterKey, rotation};
use crate::settings::Settings;
use crate::text::Remark;

#[derive(Subcommand)]
pub enum KeysCommand {
    /// After a leak: withdraw every signing key at once. Apps and phones refresh, and nobody is signed out
    Rotate(Rotate),
}

#[derive(Args)]
pub struct Rotate {
    #[command(flatten)]
    data: Data,
    /// A postgres:// URL [default: as in the settings]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
    /// For the audit log
    #[arg(long, value_name = "TEXT", default_value = "rotated from the command line")]
    reason: Remark,
}

impl Rotate {
    /// It works beside a running hub, and touches nothing but the keys and the tokens.
    pub async fn run(self) -> Result<(), StartError> {
        let data = &self.data.folder;
        let is_demo = data.join(demo::FILE).exists();
        let settings = Settings::load(data, environment().filter(|_| !is_demo))?;
        let key_file = master_key_file(data, &settings);
        let location =
            Location::new(data, self.database_url.map(Into::into).or(settings.database_url).as_ref())?;
        // Rotating the keys of a new, empty database would look like success.
        let no_hub = || {
            StartError::Refused("there is no hub in that database; check --data and --database-url".into())
        };
        if !key_file.exists() || matches!(&location, Location::Sqlite(file) if !file.exists()) {
            return Err(no_hub());
        }
        let master = MasterKey::load(&key_file).map_err(at(&key_file))?;
        let db = Db::open(&location).await?;
        let mut tx = db.begin_exclusive().await?;
        facts::get(&mut tx, MODE).await?.ok_or_else(no_hub)?;

        let now = SystemClock.now();
        let withdrawn = rotation::withdraw_all(&mut tx, self.reason.as_str(), now).await?;
        Keys::load(&mut tx, master, Arc::new(SystemClock)).await?;
        let entries: Vec<Revoked> = withdrawn.iter().copied().map(Revoked::SigningKey).collect();
        Journal::in_folder(data).record(&entries, now).await?;
        tx.commit().await?;
        db.close().await;
        // By then every running node has looked.
        tokio::time::sleep(rotation::WATCH * 2).await;
        withdrawn.iter().for_each(|kid| println!("Withdrew the signing key {kid}"));
        println!("The hub now signs with a new key. Apps and phones will refresh their tokens.");
        Ok(())
    }
}
