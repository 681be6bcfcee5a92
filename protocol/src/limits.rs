//! The limits that both sides enforce. Each is set well above what real use brings.

use std::time::Duration;

/// A request or reply, as sent and again once decompressed. The chunk list of the largest file fits.
pub const MAX_MESSAGE_BYTES: usize = 96 << 20;
/// The elements of one XML document, or the items in all the lists of one binary message. The largest file has half
/// as many chunks, and the largest log entry fewer elements.
pub const MAX_MESSAGE_ITEMS: usize = 2 << 20;
/// A request that needs no credential.
pub const MAX_JOIN_BYTES: usize = 4 << 10;
/// Two of the longest paths fit, percent-encoded.
pub const MAX_RECALL_BYTES: usize = 4 << 20;
/// How much a sender puts in one message. It is also the most that a cut transfer has to repeat.
pub const PAGE_BYTES: usize = 4 << 20;
/// Our messages nest six deep.
pub const MAX_XML_DEPTH: usize = 16;
/// Our elements have up to seven.
pub const MAX_XML_ATTRIBUTES: usize = 64;
pub const MAX_BATCH_OPERATIONS: usize = 10_000;
/// Rows in one page of a snapshot, a hoarding list or the chain, and items in one fetch, probe or upload.
pub const MAX_PAGE_ROWS: usize = 20_000;
/// Linux's `NAME_MAX`.
pub const MAX_NAME_BYTES: usize = 255;
/// Linux's `PATH_MAX`, less the terminator.
pub const MAX_LINK_BYTES: usize = 4095;
pub const MAX_TREE_DEPTH: usize = 1024;
pub const MAX_FILE_BYTES: u64 = 256 << 30;
/// Names and values of one node's extended attributes together.
pub const MAX_XATTR_BYTES: usize = 64 << 10;
/// How long a server holds a watch. It sets the pace of an idle device's keep-alives.
pub const MAX_HOLD: Duration = Duration::from_secs(60);
