//! Tests of the real service: called directly, and as a process behind HTTPS on loopback.

mod accounts;
mod commits;
mod content;
mod device;
mod history;
mod https;
mod process;
mod profile;
mod quota;
mod snapshots;
mod world;
