//! A progress bar for a long request, fed by asking the mount for its status meanwhile.

use std::io::IsTerminal;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use serde::de::DeserializeOwned;

use crate::control::Client;
use crate::control::messages::{Request, Status};
use crate::state::State;

const REFRESH: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub enum Measure {
    Changes,
    Bytes,
}

pub fn ask<T: DeserializeOwned>(state: &State, request: &Request, measure: Measure) -> anyhow::Result<T> {
    if !std::io::stderr().is_terminal() {
        return Client(state).ask(request);
    }
    let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(match measure {
        Measure::Changes => "{spinner} syncing {wide_bar} {pos}/{len} changes",
        Measure::Bytes => "{spinner} hoarding {wide_bar} {bytes}/{total_bytes}, {eta} left",
    })?);
    let (running, ended) = channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(REFRESH) == Err(RecvTimeoutError::Timeout) {
                let Ok(status) = Client(state).ask::<Status>(&Request::Status) else { continue };
                let left = if let Measure::Changes = measure { status.pending } else { status.to_fetch_bytes };
                let total = bar.length().unwrap_or(0).max(left);
                bar.set_length(total);
                bar.set_position(total - left);
            }
            bar.finish_and_clear();
        });
        let answer = Client(state).ask(request);
        drop(running);
        answer
    })
}

/// For work whose length is not known.
pub fn spin<T>(doing: &'static str, work: impl FnOnce() -> T) -> T {
    let spinner = ProgressBar::new_spinner().with_message(doing);
    spinner.enable_steady_tick(REFRESH);
    let outcome = work();
    spinner.finish_and_clear();
    outcome
}
