//! File access events, the recorder of the mount's own trace, and streaming readers of trace formats.

mod compression;
mod encoding;
mod event;
mod format;
mod lines;
mod processes;
mod reader;
mod recorder;
mod unreadable;
mod writer;

pub use event::{Action, Event, Process, Timestamp};
pub use reader::{ReadError, Reader, Record};
pub use recorder::Recorder;
pub use unreadable::{Cause, Unreadable};
pub use writer::Writer;
