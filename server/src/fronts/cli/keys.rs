//! `fieldpass keys rotate`.

use std::sync::Arc;

use clap::{Args, Subcommand};

use super::stored::{DataArguments, OpenedHub};
use crate::base::clock::{Clock, SystemClock};
use crate::base::start_error::StartError;
use crate::base::text::Remark;
use crate::platform::journal::{Journal, Revoked};
use crate::platform::keys::{Keys, rotation};
use crate::workflows::key_withdrawal;

#[derive(Subcommand)]
pub enum KeysCommand {
    /// After a leak: withdraw every signing key at once. Apps and phones refresh, and nobody is signed out
    Rotate(Rotate),
}

#[derive(Args)]
pub struct Rotate {
    #[command(flatten)]
    stored: DataArguments,
    /// For the audit log
    #[arg(long, value_name = "TEXT", default_value = "rotated from the command line")]
    reason: Remark,
}

impl Rotate {
    /// It works beside a running hub, and touches nothing but the keys and the tokens.
    pub async fn run(self) -> Result<(), StartError> {
        let hub_data = self.stored.find()?;
        let OpenedHub { db, master, .. } = hub_data.open().await?;
        let mut tx = db.begin_exclusive().await?;
        let now = SystemClock.now();
        let withdrawn = key_withdrawal::withdraw_all(&mut tx, self.reason.as_str(), now).await?;
        Keys::load(&mut tx, master, Arc::new(SystemClock)).await?;
        let entries: Vec<Revoked> = withdrawn.iter().copied().map(Revoked::SigningKey).collect();
        Journal::in_folder(&hub_data.data).record(&mut tx, &entries, now).await?;
        tx.commit().await?;
        db.close().await;
        // Wait until every running node has read the new keys.
        tokio::time::sleep(rotation::POLL_INTERVAL * 2).await;
        withdrawn.iter().for_each(|kid| println!("Withdrew the signing key {kid}"));
        println!("The hub now signs with a new key. Apps and phones will refresh their tokens.");
        Ok(())
    }
}
