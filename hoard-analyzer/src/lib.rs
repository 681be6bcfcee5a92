//! Ranks files for hoarding, and replays traces to measure the rankers.
