//! The command line: a file for each command.

mod invite;
mod quota;
mod serve;

use std::path::Path;

use anyhow::bail;
use f_mem::Service;

const EXAMPLES: &str = "Examples:
  f-mem serve --data /var/lib/f-mem --listen 0.0.0.0:7700
  f-mem invite ada --data /var/lib/f-mem";

/// The UbiData server: it keeps every user's files, and passes changes between their devices.
#[derive(clap::Parser)]
#[command(name = "f-mem", version, after_help = EXAMPLES)]
pub enum Command {
    Serve(serve::Serve),
    Invite(invite::Invite),
    Quota(quota::Quota),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(serve) => serve.run(),
            Self::Invite(invite) => invite.run(),
            Self::Quota(quota) => quota.run(),
        }
    }
}

/// A mistyped folder must not become a new server, whose invites and quotas would work nowhere.
fn existing_service(folder: &Path) -> anyhow::Result<Service> {
    let data = folder.display();
    match Service::exists(folder) {
        Ok(true) => Ok(Service::open(folder)?),
        Ok(false) => bail!("{data} holds no server; check --data, or run `f-mem serve --data {data}` first"),
        Err(error) => bail!("cannot read {data}: {error}; run this as the user that runs the server"),
    }
}

/// Makes an address without a port a usage error.
fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.to_owned()),
        _ => Err("give a host and a port, such as 192.168.1.5:7700"),
    }
}
