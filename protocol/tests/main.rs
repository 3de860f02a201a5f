//! The protocol's tests, in one binary.

#![cfg(test)]

mod properties;
mod released_shapes;
mod vectors;
