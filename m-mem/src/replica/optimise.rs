//! The log optimiser: fewer operations with the same result. Each is rewritten or dropped where it stands.
//!
//! It also turns the steps of an editor's save into one replace, so that a conflict is judged on the file that the
//! user edited and not on a temporary name.

mod cancel;
mod merge;

use ubidata_protocol::{Operation, Version};

/// `None` for an operation that was dropped.
pub type Slots = [Option<Operation>];

/// Takes out the versions whose content is `gone`, because the user has deleted or overwritten it.
/// `slots` must hold every operation that names one of them. Others may be left out.
pub fn cancel(slots: &mut Slots, gone: impl Fn(Version) -> bool) {
    cancel::run(slots, &gone);
}

/// `slots` must be consecutive operations.
pub fn merge(slots: &mut Slots) {
    merge::run(slots);
}
