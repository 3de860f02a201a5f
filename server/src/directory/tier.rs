//! The tiers of data. An app holds data of one tier, and a kind of account may open data up to one tier.

use fieldpass_protocol::words;
use schemars::JsonSchema;

use crate::base::db::word_column;

words! {
    /// How sensitive an app's data is, least first.
    #[derive(Default, JsonSchema)]
    pub enum Tier {
        Public = "public",
        #[default]
        Internal = "internal",
        Confidential = "confidential",
        Secret = "secret",
    }
}
word_column!(Tier);
