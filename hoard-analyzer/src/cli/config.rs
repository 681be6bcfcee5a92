//! Reads the `[filters]` table of m-mem's config file, in whichever encoding an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde::Deserialize;
use ubidata_filters::{Filters, Rules};

const MAX_CONFIG_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub struct Config {
    /// Add the rules in this TOML file's [filters] table to the default filters
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// The file's other tables are m-mem's.
#[derive(Deserialize)]
struct Tables {
    filters: Option<Rules>,
}

impl Config {
    pub fn filters(&self) -> anyhow::Result<Filters> {
        let Some(path) = &self.config else { return Ok(Filters::defaults()) };
        let rules = read(path).with_context(|| format!("cannot use the config {path:?}"))?;
        if rules.is_none() {
            eprintln!("warning: {path:?} has no [filters] table, so only the default rules apply");
        }
        Ok(Filters::new(&rules.unwrap_or_default()))
    }
}

fn read(path: &Path) -> anyhow::Result<Option<Rules>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_CONFIG_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_CONFIG_BYTES, "it is larger than {MAX_CONFIG_BYTES} bytes; check the path");
    let text = decode(&bytes)?.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let tables: Tables = toml::from_str(&text).map_err(|error| {
        let line = line_after(&text.as_bytes()[..error.span().map_or(0, |span| span.start.min(text.len()))]);
        anyhow!("line {line}: {}", error.message().replace(char::is_control, " "))
    })?;
    Ok(tables.filters)
}

fn decode(bytes: &[u8]) -> anyhow::Result<String> {
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => u16::from_be_bytes,
        _ => {
            return str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
                anyhow!("line {}: the text is not UTF-8; save it as UTF-8", line_after(&bytes[..error.valid_up_to()]))
            });
        }
    };
    let (pairs, odd_byte) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
    text.filter(|_| odd_byte.is_empty()).context("its UTF-16 is damaged; save it as UTF-8")
}

fn line_after(text: &[u8]) -> usize {
    text.split(|&byte| byte == b'\n').count()
}
