//! What keeps one caller, or all of them at once, from using up the hub.

pub mod overload;
pub mod rates;
pub mod storage;
pub mod tries;
pub mod waits;
