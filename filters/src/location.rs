//! The location filter. A relative path starts at the root of a mount, which is judged as a home folder.

use std::sync::Arc;

use serde::Deserialize;

use crate::patterns::{Exclusions, Patterns};

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Location {
    homes: Patterns,
    system: Exclusions,
    home: Exclusions,
}

impl Location {
    /// The pattern that excludes `path`, if any.
    pub fn excluding(&self, path: &[u8]) -> Option<Arc<str>> {
        match self.within_home(path) {
            Some(relative) => self.home.excluding(relative),
            None => self.system.excluding(path),
        }
    }

    /// `path` from the root of its home folder or mount, if it is in one.
    pub fn within_home<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        if !path.starts_with(b"/") {
            return Some(path);
        }
        let mut slashes = (1..path.len()).filter(|&index| path[index] == b'/');
        slashes.find(|&slash| self.homes.first_match(&path[..slash]).is_some()).map(|slash| &path[slash + 1..])
    }
}
