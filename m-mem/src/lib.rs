//! The UbiData client: mounts, syncs and hoards a home folder. Its interface is the `m-mem` command.

mod audit;
mod bell;
mod cli;
mod control;
mod daemon;
mod disk;
mod fuse;
mod hoard;
mod host;
mod paths;
mod replica;
mod state;
mod sync;
mod text_file;

pub use cli::run;
