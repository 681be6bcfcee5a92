//! Content hashing, chunking and xdelta3 deltas.
