//! What is stored of a tie, and how it stands.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use ubidata_protocol::{Content, RawText, Version};

use super::end::Stamp;
use crate::replica::Record;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Published,
    /// Published by `watch`, until it ages out.
    Watched,
    Imported,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename = "tie")]
pub(super) struct Tie {
    /// An absolute path that this device's user chose, or for an import into the mount, one from the mount's root.
    #[serde(rename = "@original")]
    pub original: RawText,
    /// From the mount's root.
    #[serde(rename = "@copy")]
    pub copy: RawText,
    #[serde(rename = "@role")]
    pub role: Role,
    /// What the original held when it was last safe in the mount. `None` before that.
    #[serde(rename = "@agreed", default, skip_serializing_if = "Option::is_none")]
    pub agreed: Option<Content>,
    #[serde(rename = "@version", default, skip_serializing_if = "Option::is_none")]
    pub agreed_version: Option<Version>,
    /// While a file has this stamp, it still holds what was agreed.
    #[serde(rename = "@original-stamp", default, skip_serializing_if = "Option::is_none")]
    pub original_stamp: Option<Stamp>,
    #[serde(rename = "@copy-stamp", default, skip_serializing_if = "Option::is_none")]
    pub copy_stamp: Option<Stamp>,
    /// Tells the original's folder from the bare mount point of a disk that has been unplugged.
    #[serde(rename = "@folder", default, skip_serializing_if = "Option::is_none")]
    pub folder: Option<Stamp>,
    /// Of the watched folder. While that is there, so is the disk, and a folder that is missing was deleted or moved.
    #[serde(rename = "@root", default, skip_serializing_if = "Option::is_none")]
    pub root: Option<Stamp>,
}

impl Record for Tie {
    const KIND: &'static str = "tie";

    fn key(&self) -> &[u8] {
        &self.original.0
    }
}

impl Tie {
    pub fn new(original: &Path, copy: Vec<u8>, role: Role) -> Self {
        let (original, copy) = (raw(original), RawText(copy));
        Self {
            original,
            copy,
            role,
            agreed: None,
            agreed_version: None,
            original_stamp: None,
            copy_stamp: None,
            folder: None,
            root: None,
        }
    }

    pub fn original(&self) -> &Path {
        path(&self.original)
    }

    pub fn agree_on(&mut self, content: Option<Content>) {
        (self.agreed, self.agreed_version, self.original_stamp, self.copy_stamp) = (content, None, None, None);
    }
}

pub(super) fn raw(path: &Path) -> RawText {
    RawText(path.as_os_str().as_bytes().to_vec())
}

pub(super) fn path(raw: &RawText) -> &Path {
    Path::new(OsStr::from_bytes(&raw.0))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Condition {
    InStep,
    /// One of the two is being written.
    Busy,
    /// The original's folder is not there, as when its disk is unplugged.
    Away,
    OriginalDeleted,
    CopyDeleted,
    Failing,
}
