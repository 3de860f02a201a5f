//! Finds and opens a hub's data for a command. It works while the hub is running, and changes none of its
//! settings.

use std::path::PathBuf;

use clap::Args;
use fieldpass_protocol::trust::Root;

use super::{Data, environment};
use crate::base::db::{self, Connector, Db, Location};
use crate::base::settings::{self, Settings};
use crate::base::start_error::{StartError, file_error};
use crate::fronts::open::master_key_file;
use crate::platform::keys::{Keys, MasterKey};

#[derive(Args)]
pub struct DataArguments {
    #[command(flatten)]
    data: Data,
    /// A postgres:// URL [default: as in the settings]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
}

pub struct HubData {
    pub data: PathBuf,
    pub settings: Settings,
    pub location: Location,
    pub key_file: PathBuf,
    pub is_demo: bool,
}

pub struct OpenedHub {
    pub db: Db,
    pub master: MasterKey,
    pub root: Root,
}

impl DataArguments {
    pub fn find(self) -> Result<HubData, StartError> {
        let data = self.data.folder;
        let is_demo = data.join(settings::DEMO_FILE).exists();
        let mut settings = Settings::load(&data, environment().filter(|_| !is_demo))?;
        settings.database_url = self.database_url.map(Into::into).or(settings.database_url);
        let location = Location::new(&data, settings.database_url.as_ref())?;
        Ok(HubData { key_file: master_key_file(&data, &settings), data, settings, location, is_demo })
    }
}

impl HubData {
    pub fn master(&self) -> Result<MasterKey, StartError> {
        MasterKey::load(&self.key_file).map_err(file_error(&self.key_file))
    }

    /// Opens the database at whatever schema version it has. Only `serve` upgrades it.
    pub async fn open_as_it_is(&self) -> Result<OpenedHub, StartError> {
        // Work on a new, empty database would look like success.
        let no_hub = || {
            StartError::Refused("there is no hub in that database; check --data and --database-url".into())
        };
        if !self.key_file.exists() || self.location.is_missing() {
            return Err(no_hub());
        }
        let master = self.master()?;
        let db = Db::connect(&self.location, Connector::Command).await?;
        if db.version().await? == 0 {
            return Err(no_hub());
        }
        let root = Keys::check_master_key(&mut db.read(), &master).await?.ok_or_else(no_hub)?;
        Ok(OpenedHub { db, master, root })
    }

    /// Opens the database, which must be at this release's schema version.
    pub async fn open(&self) -> Result<OpenedHub, StartError> {
        let opened = self.open_as_it_is().await?;
        match opened.db.version().await? {
            db::VERSION => Ok(opened),
            _ => Err(StartError::Refused(
                "the database is an earlier release's; use that release, or start this one first".into(),
            )),
        }
    }
}
