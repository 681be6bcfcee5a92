//! What a finished command left, and the two things that tests expect of it.

use std::fmt;
use std::process::{Command, ExitStatus};

use crate::launch;

#[must_use]
pub struct Outcome {
    command: String,
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    pub(crate) fn of(command: &mut Command) -> Self {
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let line = format!("{} {}", command.get_program().display(), words.join(" "));
        let output = launch::output(command).unwrap_or_else(|error| panic!("cannot run `{line}`: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { command: line, status: output.status, stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    /// Expects exit code 0. Returns the output without its last newline.
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert!(self.status.success(), "{self}");
        self.stdout.trim_end().to_owned()
    }

    /// Expects `code`, no result, and an error that has each of `phrases` in any case.
    #[track_caller]
    pub fn fails(self, code: i32, phrases: &[&str]) {
        assert_eq!(self.status.code(), Some(code), "{self}");
        assert!(self.stdout.is_empty(), "a failure printed a result: {self}");
        for phrase in phrases {
            assert!(self.stderr.to_lowercase().contains(&phrase.to_lowercase()), "no mention of {phrase:?}: {self}");
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` ended with {}\nstdout: {}\nstderr: {}", self.command, self.status, self.stdout, self.stderr)
    }
}
