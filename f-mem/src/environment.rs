//! The clock and the randomness that a service runs on. They are passed in, so that a simulator can seed them.

use std::io;
use std::time::SystemTime;

use ubidata_protocol::Moment;

use crate::error::{Error, Result};

pub trait Environment: Send + Sync {
    fn now(&self) -> Moment;
    /// Keys, credentials and ids are made from these bytes.
    fn fill_random(&self, into: &mut [u8]) -> io::Result<()>;
}

impl dyn Environment + '_ {
    pub(crate) fn random<const N: usize>(&self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill_random(&mut bytes).map_err(Error::io("get random bytes", "allow the getrandom system call"))?;
        Ok(bytes)
    }
}

pub(crate) struct System;

impl Environment for System {
    fn now(&self) -> Moment {
        SystemTime::now().into()
    }

    fn fill_random(&self, into: &mut [u8]) -> io::Result<()> {
        getrandom::fill(into).map_err(|error| io::Error::other(error.to_string()))
    }
}
