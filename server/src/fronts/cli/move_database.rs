//! `fieldpass move-database`.

use std::path::Path;

use clap::Args;
use fieldpass_protocol::json;

use super::stored::{DataArguments, OpenedHub};
use crate::base::db::dump::Dump;
use crate::base::db::load::{Loader, set_file_aside};
use crate::base::db::{Connector, Db, Location};
use crate::base::folder_lock::FolderLock;
use crate::base::start_error::{StartError, file_error};
use crate::base::{files, settings};
use crate::workflows::backup::restore::must_have_no_hubs;

#[derive(Args)]
pub struct MoveDatabase {
    /// An empty PostgreSQL database, as a postgres:// URL
    #[arg(value_name = "URL", env = "FIELDPASS_MOVE_TO", hide_env_values = true)]
    to: String,
    #[command(flatten)]
    stored: DataArguments,
}

impl MoveDatabase {
    pub async fn run(self) -> Result<(), StartError> {
        let refused = |why: String| Err(StartError::Refused(why));
        let hub_data = self.stored.find()?;
        let (Location::Sqlite(file), Ok(to @ Location::Postgres(_))) =
            (&hub_data.location, Location::new(&hub_data.data, Some(&self.to.as_str().into())))
        else {
            return refused("this moves a hub from SQLite to a postgres:// URL; for any other move, use backup and restore".into());
        };
        let OpenedHub { db, .. } = hub_data.open_as_it_is().await?;
        let _lock = FolderLock::alone(&hub_data.data)?;
        let target = Db::connect(&to, Connector::Command).await?;
        must_have_no_hubs(&target).await?;
        if target.version().await? > 0 {
            return refused(format!("{to} holds a hub already; name an empty database"));
        }
        target.close().await;

        let mut dump = Dump::begin(&db).await?;
        let mut loader = Loader::begin(&to, dump.version, "replaced".into()).await?;
        while let Some(piece) = dump.next().await? {
            loader.take(piece).await?;
        }
        if loader.rows != dump.rows {
            return refused(format!(
                "only {} of {} rows arrived, so nothing was moved",
                loader.rows, dump.rows
            ));
        }
        loader.upgrade().await?;
        db.close().await;
        // Rename the old file first, so that there are never two databases that a hub could start on.
        let kept = set_file_aside(file, "moved").map_err(file_error(file))?;
        if let Err(error) = loader.finish().await {
            return refused(format!(
                "the move may not have ended: {error}. If {to} is empty, rename {} back",
                kept.display()
            ));
        }
        println!("Moved {} rows to {to}. The old database is kept as {}.", dump.rows, kept.display());
        let settings = hub_data.data.join(settings::FILE);
        if settings.exists() {
            write_database_url(&settings, &self.to).map_err(|error| {
                StartError::Refused(format!(
                    "the data is moved, but set database_url in {} yourself: {error}",
                    settings.display()
                ))
            })?;
            println!("{} now names it. Start the hub as before.", settings.display());
        } else {
            println!("Start the hub with that URL as --database-url or FIELDPASS_DATABASE_URL.");
        }
        Ok(())
    }
}

fn write_database_url(file: &Path, url: &str) -> std::io::Result<()> {
    let bytes = std::fs::read(file)?;
    let text = fieldpass_protocol::text::decode(&bytes).map_err(std::io::Error::other)?;
    let is_earlier = |line: &str| line.split_once('=').is_some_and(|(name, _)| name.trim() == "database_url");
    let rest: String = text.split_inclusive('\n').filter(|line| !is_earlier(line)).collect();
    // It goes first, since after any heading it would belong to that section. A JSON string is also a TOML string.
    files::replace(file, format!("database_url = {}\n\n{rest}", json::to_string(&url)).as_bytes())
}
