//! `hoard-analyzer export`: writes traces in the mount's format, and can hide their names from whoever gets them.

use std::io::{self, BufWriter, ErrorKind};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use ubidata_filters::Verdict;
use ubidata_traces::{Action, Event, Writer};

use super::config::Config;
use super::input;

pub const EXAMPLES: &str = "\
Examples:
  Share a mount's trace without its names:
    hoard-analyzer export trace.1 trace --hash-names --filtered > shared.trace";

/// What follows the last dot is taken for part of the name if it is longer.
const MAX_EXTENSION_BYTES: usize = 5;
/// 64 bits: no two of a few million names are likely to collide.
const HASH_DIGITS: usize = 16;

#[derive(Args)]
pub struct Arguments {
    /// Traces of any format. Several are written as one, in order
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,

    /// Hash each folder, file and program name under a random key that is then forgotten. Extensions stay
    #[arg(long)]
    hash_names: bool,

    /// Leave out the reads and writes that the filters exclude, which most cannot do once names are hashed
    #[arg(long)]
    filtered: bool,

    #[command(flatten)]
    config: Config,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let mut filters = arguments.config.filters()?;
    let key = arguments.hash_names.then(Key::random).transpose()?;
    let mut writer = Writer::new(BufWriter::new(io::stdout().lock()))?;
    let mut write_error = None;
    let read = input::read(&arguments.traces, |event| {
        let excluded = arguments.filtered && filters.judge(event) != Verdict::Counts;
        if excluded && matches!(event.action, Action::Read | Action::Write) {
            return Ok(());
        }
        let hidden = key.as_ref().map(|key| key.hide(event));
        writer
            .write(hidden.as_ref().unwrap_or(event))
            .map_err(|error| write_error.insert(error).kind())
            .map_err(|kind| io::Error::from(kind).into())
    });
    let written = match write_error {
        Some(error) => Err(error),
        None => read.map(|_| writer.finish())?,
    };
    match written {
        // The reader, such as `head`, has all that it wants.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write the trace"),
    }
}

/// Without a key, anyone could test guesses at a name.
struct Key([u8; blake3::KEY_LEN]);

impl Key {
    fn random() -> anyhow::Result<Self> {
        let mut key = [0; blake3::KEY_LEN];
        getrandom::fill(&mut key).map_err(|error| anyhow::anyhow!("the system gave no random key: {error}"))?;
        Ok(Self(key))
    }

    fn hide(&self, event: &Event) -> Event {
        let mut hidden = Event { path: self.path(&event.path), ..event.clone() };
        if let Action::Rename { to } = &mut hidden.action {
            *to = self.path(to);
        }
        if let Some(process) = &mut hidden.process {
            process.program = self.hash(&process.program);
        }
        hidden
    }

    fn path(&self, path: &[u8]) -> Vec<u8> {
        let mut names: Vec<&[u8]> = path.split(|&byte| byte == b'/').collect();
        let file = names.pop().unwrap_or_default();
        let dot = file.iter().rposition(|&byte| byte == b'.').filter(|&dot| dot > 0 && is_extension(&file[dot + 1..]));
        let (stem, extension) = file.split_at(dot.unwrap_or(file.len()));
        // A folder's name is hashed whole: what follows the dot in `/home/ann.smith` is no extension.
        let folders = names.iter().map(|folder| self.hash(folder));
        folders.chain([[&self.hash(stem), extension].concat()]).collect::<Vec<_>>().join(&b'/')
    }

    fn hash(&self, name: &[u8]) -> Vec<u8> {
        if name.is_empty() { Vec::new() } else { blake3::keyed_hash(&self.0, name).to_hex()[..HASH_DIGITS].into() }
    }
}

fn is_extension(text: &[u8]) -> bool {
    (1..=MAX_EXTENSION_BYTES).contains(&text.len()) && text.iter().all(u8::is_ascii_alphanumeric)
}
