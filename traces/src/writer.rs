//! Writes events in the mount's trace format, whatever format they were read from.

use std::io::{self, Write};

use crate::event::Event;
use crate::format::mount::{self, HEADER};

#[derive(Debug)]
pub struct Writer<W>(W);

impl<W: Write> Writer<W> {
    pub fn new(mut sink: W) -> io::Result<Self> {
        sink.write_all(HEADER.as_bytes())?;
        Ok(Self(sink))
    }

    pub fn write(&mut self, event: &Event) -> io::Result<()> {
        self.0.write_all(mount::to_line(event).as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.0.flush()
    }
}
