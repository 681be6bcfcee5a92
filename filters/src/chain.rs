//! Runs an event past each filter in turn; the first to exclude it gives the reason.

use serde::de::DeserializeOwned;
use ubidata_traces::{Action, Event};

use crate::location::Location;
use crate::patterns::Rules;
use crate::verdict::{Reason, Verdict};

#[derive(Clone, Debug)]
pub struct Filters {
    location: Location,
    program: Rules,
    extension: Rules,
}

impl Filters {
    pub fn defaults() -> Self {
        Self {
            location: built_in(include_str!("../rules/location.toml")),
            program: built_in(include_str!("../rules/program.toml")),
            extension: built_in(include_str!("../rules/extension.toml")),
        }
    }

    /// Whether `event` counts as use. Give events in order: a filter may learn from them.
    ///
    /// A rename is judged by its new name. An excluded rename or delete still happened, so callers must follow it.
    pub fn judge(&mut self, event: &Event) -> Verdict {
        let path = match &event.action {
            Action::Rename { to } => to,
            Action::Read | Action::Write | Action::Delete => &event.path,
        };
        self.by_location(path)
            .or_else(|| self.by_program(&event.process.as_ref()?.program))
            .or_else(|| self.by_extension(path))
            .map_or(Verdict::Counts, Verdict::Excluded)
    }

    fn by_location(&self, path: &[u8]) -> Option<Reason> {
        Some(Reason::Location { rule: self.location.excluding(path)? })
    }

    fn by_program(&self, program: &[u8]) -> Option<Reason> {
        // Linux names an executable so once an upgrade has replaced it, which long-running indexers live to see.
        let program = program.strip_suffix(b" (deleted)").unwrap_or(program);
        Some(Reason::Program { rule: self.program.excluding(program)? })
    }

    fn by_extension(&self, path: &[u8]) -> Option<Reason> {
        let name = path.rsplit(|&byte| byte == b'/').next()?;
        Some(Reason::Extension { rule: self.extension.excluding(name)? })
    }
}

fn built_in<T: DeserializeOwned>(rules: &str) -> T {
    toml::from_str(rules).expect("the built-in rules are loaded by every test of this crate")
}
