//! Base: parts that know nothing of the hub's features, such as the database, settings, the clock, files, spreadsheets
//! and outbound HTTP.
//!
//! It may use no other layer.

pub mod clock;
pub mod db;
pub mod descriptors;
pub mod disk;
pub mod files;
pub mod folder_lock;
pub mod heavy;
pub mod json_values;
pub mod logging;
pub mod object_stores;
pub mod outbound;
pub mod request;
pub mod search;
pub mod settings;
pub mod slots;
pub mod spreadsheets;
pub mod start_error;
pub mod text;
pub mod time_zones;
