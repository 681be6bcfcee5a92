//! The UbiData server.
