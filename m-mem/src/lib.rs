//! The UbiData client: mounts, syncs and hoards a home folder.
