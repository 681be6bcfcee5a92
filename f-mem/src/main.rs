//! The `f-mem` program.

mod cli;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    match cli::Command::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("f-mem: {error:#}");
            ExitCode::FAILURE
        }
    }
}
