//! The command line. Results go to stdout; progress and warnings go to stderr.

mod input;
mod replay;
mod table;

use std::io::{self, ErrorKind, Write};

use anyhow::Context;
use clap::{Parser, Subcommand};

/// Replays file access traces to measure how well each hoarding policy predicts what is needed.
#[derive(Parser)]
#[command(version, after_help = replay::EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Count the hits of each policy at each capacity
    #[command(after_help = replay::EXAMPLES)]
    Replay(replay::Arguments),
}

impl Cli {
    pub fn run(self) -> anyhow::Result<()> {
        let output = match self.command {
            Command::Replay(arguments) => replay::run(&arguments)?,
        };
        match io::stdout().write_all(output.as_bytes()) {
            // The reader, such as `head`, has all that it wants.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot write the results"),
        }
    }
}
