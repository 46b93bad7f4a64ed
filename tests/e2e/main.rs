//! The `tagpush` command as its users meet it: real processes, on loopback. `scripts/test` installs the other programs.

mod aggregates;
mod commands;
mod conformance;
mod dial_out;
mod dynamic;
mod examples;
mod host;
mod security;
mod support;
mod tags;
