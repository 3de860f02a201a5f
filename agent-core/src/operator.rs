//! One signed-in operator, as the agent keeps them.

use fieldpass_protocol::ids::{SessionId, UserId};
use fieldpass_protocol::lease::{Lease, PinRule};
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::secret::Secret;
use fieldpass_protocol::sync::Reason;
use fieldpass_protocol::time::{MINUTE, Timestamp};
use fieldpass_protocol::trust::Epoch;
use serde::{Deserialize, Serialize};

use crate::pin::Pin;

/// What the token endpoint gave, once its lease has been checked against the hub's root key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credentials {
    pub access_token: Secret,
    pub refresh_token: Secret,
    pub lease: Lease,
    pub signed_lease: String,
    /// The app's policies as JSON, if it has any. The lease holds their digest.
    #[serde(default)]
    pub policies: Option<String>,
    /// The epoch of the key that signed the lease.
    pub epoch: Epoch,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Operator {
    pub credentials: Credentials,
    /// Set when a signed answer says that they must sign in again.
    pub paused: Option<Reason>,
    /// Set when a signed answer says that their access has changed.
    pub is_stale: bool,
    pub pin: Option<Pin>,
    pub documents_key: SealKey,
}

impl Operator {
    pub fn lease(&self) -> &Lease {
        &self.credentials.lease
    }

    pub fn id(&self) -> UserId {
        self.lease().operator.id
    }

    pub fn email(&self) -> &str {
        &self.lease().operator.email
    }

    pub fn sid(&self) -> SessionId {
        self.lease().tokens.sid
    }

    /// Identifies the token response that the credentials came from. Each sign-in and refresh changes it.
    pub fn token_generation(&self) -> (SessionId, u32) {
        (self.sid(), self.lease().tokens.generation)
    }

    /// A PIN that the app has since turned off does not count.
    pub fn pin(&self) -> Option<&Pin> {
        self.pin.as_ref().filter(|_| self.lease().policy.pin != PinRule::Off)
    }

    pub fn must_set_pin(&self) -> bool {
        self.lease().policy.pin == PinRule::Required && self.pin.is_none()
    }

    /// Half-way through the token's life, so that a phone that leaves coverage still has hours left.
    pub fn refresh_due(&self) -> Timestamp {
        let lease = self.lease();
        lease.issued_at + lease.tokens.expires_at.since(lease.issued_at) / 2
    }

    /// Whether the hub's clock was ahead when it issued the lease. Apps may refuse such a token, and the lease
    /// would last too long. The margin allows for nodes whose clocks differ a little.
    pub fn is_from_the_future(&self, now: Timestamp) -> bool {
        self.lease().issued_at.since(now) > 5 * MINUTE
    }

    pub fn wants_refresh(&self, now: Timestamp) -> bool {
        self.paused.is_none() && (self.is_stale || now >= self.refresh_due() || self.is_from_the_future(now))
    }
}
