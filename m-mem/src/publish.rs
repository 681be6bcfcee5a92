//! Files outside the mount. A **tie** keeps one, the **original**, equal to a file in the mount, its **copy**. The copy
//! syncs like any other file, so deltas, history and conflicts need nothing of their own.
//!
//! Nothing here goes through the kernel to reach the mount: a daemon that is killed while it waits for itself never ends.

mod activity;
mod bounds;
mod end;
mod inside;
mod notifications;
mod outside;
mod publisher;
mod reconcile;
mod requests;
mod tie;
mod ties;
mod watch;
mod watches;

pub use bounds::Bounds;
pub use publisher::Publisher;
pub use requests::{Candidate, Listing, Untied};
pub use tie::{Condition, Role};
