//! A refresh token is a keyed hash of its sign-in and its generation.
//!
//! No token needs to be stored, and a retry can be given the same successor. A hub that was restored from a
//! backup still recognises the tokens that it issued after the backup.

use fieldpass_protocol::encoding::{base64url, from_base64url};
use fieldpass_protocol::ids::SessionId;
use fieldpass_protocol::secret::Secret;
use ring::hmac;

use crate::platform::keys::MasterKey;

const PREFIX: &str = "fp_rt_";

#[derive(Clone, Copy)]
pub struct RefreshToken {
    pub session: SessionId,
    pub generation: u32,
}

impl RefreshToken {
    pub fn reveal(self, master: &MasterKey) -> Secret {
        let named = self.to_bytes();
        format!(
            "{PREFIX}{}",
            base64url([&named[..], hmac::sign(&master.refresh_tokens, &named).as_ref()].concat())
        )
        .into()
    }

    /// `None` unless this hub issued it.
    pub fn read(master: &MasterKey, token: &Secret) -> Option<Self> {
        let bytes = from_base64url(token.expose().strip_prefix(PREFIX)?)?;
        let (session, rest) = bytes.split_first_chunk()?;
        let (generation, tag) = rest.split_first_chunk()?;
        let token =
            Self { session: SessionId::from_bytes(*session), generation: u32::from_be_bytes(*generation) };
        hmac::verify(&master.refresh_tokens, &token.to_bytes(), tag).ok().map(|()| token)
    }

    fn to_bytes(self) -> Vec<u8> {
        [&self.session.as_bytes()[..], &self.generation.to_be_bytes()].concat()
    }
}
