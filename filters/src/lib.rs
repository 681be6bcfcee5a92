//! Decides which file accesses say something about the user's work. The default rules are the files in `rules/`.

mod chain;
mod location;
mod patterns;
mod verdict;

pub use chain::Filters;
pub use verdict::{Reason, Verdict};
