//! Tests of the real service: called directly, and as a process behind HTTPS on loopback.

mod accounts;
mod commits;
mod content;
mod device;
mod https;
mod process;
mod profile;
mod snapshots;
mod world;
