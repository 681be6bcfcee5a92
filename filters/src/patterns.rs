//! Lists of glob patterns as rule files give them, compiled to match names that are bytes.

use std::sync::Arc;

use globset::{Candidate, GlobBuilder, GlobSet};
use serde::Deserialize;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub(crate) struct Patterns {
    texts: Vec<Arc<str>>,
    set: GlobSet,
}

impl TryFrom<Vec<String>> for Patterns {
    type Error = globset::Error;

    fn try_from(texts: Vec<String>) -> Result<Self, Self::Error> {
        let globs = texts.iter().map(|text| GlobBuilder::new(text).literal_separator(true).build());
        let set = GlobSet::new(globs.collect::<Result<Vec<_>, _>>()?)?;
        Ok(Self { texts: texts.into_iter().map(Arc::from).collect(), set })
    }
}

impl Patterns {
    pub fn first_match(&self, name: &[u8]) -> Option<&Arc<str>> {
        self.set.matches_candidate(&Candidate::from_bytes(name)).first().map(|&index| &self.texts[index])
    }
}

/// What one filter excludes. Its exceptions do not bind the other filters.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rules {
    exclude: Patterns,
    #[serde(default)]
    except: Patterns,
}

impl Rules {
    /// The pattern that excludes `name`, if any.
    pub fn excluding(&self, name: &[u8]) -> Option<Arc<str>> {
        self.exclude.first_match(name).filter(|_| self.except.first_match(name).is_none()).cloned()
    }
}
