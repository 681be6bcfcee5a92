//! The seeded simulator, and the tests that drive the engine by hand.

mod lies;
mod optimiser;
mod regressions;
mod seeds;
