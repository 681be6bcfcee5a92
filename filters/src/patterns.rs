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
        Self::new(texts.iter().map(|text| (text.as_str(), text.clone())))
    }
}

impl Patterns {
    /// Takes each rule as it was written, with a glob that it stands for.
    pub fn new<'a>(rules: impl Iterator<Item = (&'a str, String)>) -> Result<Self, globset::Error> {
        let (texts, globs): (Vec<_>, Vec<_>) = rules.map(|(text, glob)| (Arc::from(text), glob)).unzip();
        let globs = globs.iter().map(|glob| GlobBuilder::new(glob).literal_separator(true).build());
        Ok(Self { texts, set: GlobSet::new(globs.collect::<Result<Vec<_>, _>>()?)? })
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.first_match(name).is_some()
    }

    pub fn first_match(&self, name: &[u8]) -> Option<&Arc<str>> {
        if self.set.is_empty() {
            return None;
        }
        self.set.matches_candidate(&Candidate::from_bytes(name)).first().map(|&index| &self.texts[index])
    }
}

/// What one filter excludes. Its exceptions do not bind the other filters.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Exclusions {
    exclude: Patterns,
    #[serde(default)]
    except: Patterns,
}

impl Exclusions {
    /// The pattern that excludes `name`, if any.
    pub fn excluding(&self, name: &[u8]) -> Option<Arc<str>> {
        self.exclude.first_match(name).filter(|_| self.except.first_match(name).is_none()).cloned()
    }
}
