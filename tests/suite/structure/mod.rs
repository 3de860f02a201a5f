//! Rules that the hub's source must keep, checked by reading it.

mod layers;
mod statements;
