//! The ids that the journal, or more than one layer, must be able to name.

use crate::base::db::hub_id;

hub_id!(GrantId, "a grant id");

hub_id!(ServiceTokenId, "a service token's id");

hub_id!(ApiTokenId, "an API token's id");

hub_id!(FactorId, "a factor's id");

hub_id!(RequestId, "a request's id");

hub_id!(HubSignInId, "a hub sign-in's id");

hub_id!(BulkChangeId, "a bulk change's id");
hub_id!(ChannelId, "a channel's id");
hub_id!(WebhookId, "a webhook's id");
