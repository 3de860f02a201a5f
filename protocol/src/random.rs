//! The one source of randomness: the operating system's.

use ring::rand::{SecureRandom, SystemRandom};

use crate::encoding::base64url;

#[expect(clippy::disallowed_methods, reason = "this is the one place")]
pub fn source() -> SystemRandom {
    SystemRandom::new()
}

/// # Panics
///
/// If the operating system has no randomness to give. No caller could safely go on.
#[expect(clippy::expect_used)]
pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    source().fill(&mut bytes).expect("the operating system gave no random bytes");
    bytes
}

/// `N` random bytes as base64url.
pub fn text<const N: usize>() -> String {
    base64url(bytes::<N>())
}
