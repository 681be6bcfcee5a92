//! Where the programs under test are. Cargo builds a crate's own programs for its tests, but not another crate's.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

static FOLDER: LazyLock<Result<PathBuf, String>> = LazyLock::new(build);

/// The folder with `f-mem`, `m-mem` and `hoard-analyzer`, brought up to date on first use.
pub fn folder() -> &'static Path {
    FOLDER.as_ref().unwrap_or_else(|error| panic!("cannot build the programs under test: {error}"))
}

fn build() -> Result<PathBuf, String> {
    let test = env::current_exe().map_err(|error| error.to_string())?;
    let [_, _deps, folder, target, ..] = test.ancestors().collect::<Vec<_>>()[..] else {
        return Err(format!("{} is not in a target folder", test.display()));
    };
    let profile = folder.file_name().filter(|name| *name != "debug").unwrap_or("dev".as_ref());

    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
    // Naming a test or benchmark selects the same features as the build that made this one, so nothing is built twice.
    let is_bench = test.file_name().is_some_and(|name| name.to_string_lossy().starts_with("speed-"));
    cargo.args(["build", "--quiet", "--workspace", "--bins", if is_bench { "--bench=speed" } else { "--test=system" }]);
    cargo.arg("--profile").arg(profile).arg("--target-dir").arg(target);
    // Build scripts that watch these would run again, here and in the next outer build.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    let built = cargo.output().map_err(|error| format!("cannot run cargo: {error}"))?;
    if built.status.success() { Ok(folder.to_owned()) } else { Err(String::from_utf8_lossy(&built.stderr).into()) }
}
