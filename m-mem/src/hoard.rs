//! Hoarding: an open sends an event to the collector, which filters it into the user's profile. The hoarder ranks
//! the profile and fills the budget.

mod collector;
mod hoarder;
mod ranking;
mod walk;

pub use collector::Collector;
pub use hoarder::{Hoarder, Report};
pub use walk::{children, presence, walk};
