//! What goes wrong in this job, each kind as a test: S for sync, N for the network.

mod crashes;
mod damage;
mod full_disk;
mod network;
mod past;
mod resolving;
mod restored_server;
mod table;
