//! Tests the `tagpush` command as users run it: as real processes, on loopback. `scripts/test` installs the other
//! programs that the tests use.

mod access;
mod aggregates;
mod commands;
mod configuration;
mod conformance;
mod dial_out;
mod dynamic;
mod examples;
mod host;
mod metadata;
mod netconf;
mod restconf;
mod security;
mod support;
mod tags;
