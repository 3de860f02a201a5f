//! Fronts: the ways to reach the hub. They are the JSON API, the OAuth and device endpoints, the console, the portal,
//! the sign-in pages, SCIM, the command line and the demo.
//!
//! It may use `workflows`, `field`, `sign_in`, `access`, `directory`, `platform` and `base`.
//! Only this layer knows HTTP routes, pages and the whole `Hub`.

pub mod agents;
pub mod api;
pub mod background;
pub mod cli;
mod connections;
mod console;
pub mod demo;
pub mod end_session;
mod enrol_page;
mod health;
pub mod hub;
mod metrics;
pub mod middleware;
pub mod oauth;
mod odata;
mod open;
mod operator_app;
pub mod portal;
mod priority;
pub mod router;
pub mod scim;
pub mod server;
mod sign_in;
pub mod web;
