//! Opens a hub's data from the command line, beside the hub if it is running, and changes none of its settings.

use std::path::PathBuf;

use clap::Args;

use super::{Data, environment};
use crate::db::{Db, Location, facts};
use crate::demo;
use crate::hub::{MODE, StartError, at, master_key_file};
use crate::keys::MasterKey;
use crate::settings::Settings;

#[derive(Args)]
pub struct Stored {
    #[command(flatten)]
    data: Data,
    /// A postgres:// URL [default: as in the settings]
    #[arg(long, value_name = "URL")]
    database_url: Option<String>,
}

impl Stored {
    pub async fn open(self) -> Result<(PathBuf, Db, MasterKey), StartError> {
        let data = self.data.folder;
        let is_demo = data.join(demo::FILE).exists();
        let settings = Settings::load(&data, environment().filter(|_| !is_demo))?;
        let key_file = master_key_file(&data, &settings);
        let location =
            Location::new(&data, self.database_url.map(Into::into).or(settings.database_url).as_ref())?;
        // Work on a new, empty database would look like success.
        let no_hub = || {
            StartError::Refused("there is no hub in that database; check --data and --database-url".into())
        };
        if !key_file.exists() || matches!(&location, Location::Sqlite(file) if !file.exists()) {
            return Err(no_hub());
        }
        let (master, db) = (MasterKey::load(&key_file).map_err(at(&key_file))?, Db::open(&location).await?);
        facts::get(&mut db.read(), MODE).await?.ok_or_else(no_hub)?;
        Ok((data, db, master))
    }
}
