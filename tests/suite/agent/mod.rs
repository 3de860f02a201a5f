//! The real agent against the real hub, on a phone whose keys, clock and link the test controls.

mod attachments;
mod backlog;
mod bad_links;
mod capture;
mod certificates;
mod corrections;
mod damage;
mod keys;
mod login;
mod moved_hub;
mod proxies;
mod recovery;
mod scanning;
mod shared_phone;
mod stores;
mod time;
mod traces;
mod watch;
mod wipe;
