//! A real `m-mem`. The device NAME mounts at `NAME` in its world, and keeps its state in `NAME.state`.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::daemon::Daemon;
use crate::launch;
use crate::outcome::Outcome;
use crate::snapshot::Snapshot;
use crate::world::World;

pub struct Device {
    pub world: World,
    name: String,
    flags: Vec<String>,
    daemon: Option<Daemon>,
}

#[derive(Debug)]
pub struct Status {
    pub connected: bool,
    pub pending: usize,
    pub conflicts: usize,
    pub hoard_bytes: usize,
    pub budget_bytes: usize,
}

/// Syncs each in turn, so changes flow from left to right.
#[track_caller]
pub fn sync<const N: usize>(devices: [&Device; N]) {
    for device in devices {
        device.run(&["sync", "--timeout", "60s"]);
    }
}

impl Device {
    /// Neither joined nor mounted.
    pub fn new(world: &World, name: &str) -> Self {
        Self { world: world.clone(), name: name.to_owned(), flags: Vec::new(), daemon: None }
    }

    /// Joined, and mounted with `flags`.
    pub fn joined(world: &World, name: &str, invite: &str, flags: &[&str]) -> Self {
        let mut device = Self::new(world, name);
        device.join(invite).succeeds();
        device.mount(flags);
        device
    }

    pub fn join(&self, invite: &str) -> Outcome {
        self.try_run(&["join", invite, "--name", &self.name])
    }

    /// Mounts in the foreground. Without a `join` before, the server is embedded.
    pub fn mount(&mut self, flags: &[&str]) {
        self.flags = flags.iter().map(|&flag| flag.to_owned()).collect();
        self.remount();
    }

    /// Mounts with the last flags, after `unmount` or `kill`.
    pub fn remount(&mut self) {
        let state = self.state().display().to_string();
        let mut arguments = vec!["--state", &state, "mount", &self.name, "--foreground"];
        arguments.extend(self.flags.iter().map(String::as_str));
        let daemon = self.world.spawn(&self.name, "m-mem", &arguments);
        daemon.wait_until("m-mem mounts", || {
            self.is_mounted() && fs::read_dir(self.path("")).is_ok() && self.try_run(&["status"]).status.success()
        });
        self.daemon = Some(daemon);
    }

    /// Expects a clean end. Returns what `m-mem unmount` said.
    #[track_caller]
    pub fn unmount(&mut self) -> String {
        launch::settle();
        let said = self.run(&["unmount"]);
        assert!(!self.is_mounted(), "still mounted after `m-mem unmount`");
        if let Some(status) = self.daemon.take().map(|daemon| daemon.wait()) {
            assert!(status.success(), "the mount ended with {status}");
        }
        said
    }

    /// As a crash would, it leaves a dead mount behind.
    pub fn kill(&mut self) {
        let daemon = self.daemon.take().expect("the device is mounted");
        daemon.signal(Signal::SIGKILL);
        daemon.wait();
    }

    pub fn daemon(&self) -> &Daemon {
        self.daemon.as_ref().expect("the device is mounted")
    }

    pub fn is_mounted(&self) -> bool {
        self.world.is_mounted(&self.name)
    }

    /// Runs an `m-mem` command that must succeed. For one that takes paths, `sh` is shorter.
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> String {
        self.try_run(arguments).succeeds()
    }

    pub fn try_run(&self, arguments: &[&str]) -> Outcome {
        self.world.run(&[&["m-mem", "--state", &self.state().display().to_string()], arguments].concat())
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        let text = self.run(&[arguments, &["--json"]].concat());
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("not JSON ({error}): {text}"))
    }

    #[track_caller]
    pub fn status(&self) -> Status {
        let json = self.json(&["status"]);
        let number = |field| json[field].as_u64().unwrap_or_else(|| panic!("no number {field} in {json}")) as usize;
        Status {
            connected: json["connected"].as_bool().unwrap_or_else(|| panic!("no bool connected in {json}")),
            pending: number("pending"),
            conflicts: number("conflicts"),
            hoard_bytes: number("hoard_bytes"),
            budget_bytes: number("budget_bytes"),
        }
    }

    /// The state of each name in a folder, as `m-mem ls` gives it.
    #[track_caller]
    pub fn ls(&self, folder: &str) -> BTreeMap<String, String> {
        let json = self.json(&["ls", &self.path(folder).display().to_string()]);
        let text = |value: &Value| value.as_str().unwrap_or_else(|| panic!("no name or state in {json}")).to_owned();
        json.as_array().expect("an array").iter().map(|row| (text(&row["name"]), text(&row["state"]))).collect()
    }

    /// One file's state, or `absent`. It does not open the file, so it does not count as use.
    #[track_caller]
    pub fn state_of(&self, path: &str) -> String {
        let (folder, name) = path.rsplit_once('/').unwrap_or(("", path));
        self.path(folder).is_dir().then(|| self.ls(folder).remove(name)).flatten().unwrap_or_else(|| "absent".into())
    }

    /// Runs a bash script in the mount. It stops at its first failure, which fails the test. `m-mem` is this device's.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.try_sh(script).succeeds()
    }

    pub fn try_sh(&self, script: &str) -> Outcome {
        self.world.try_sh(&format!("export M_MEM_STATE='{}'; cd '{}'\n{script}", self.state().display(), self.name))
    }

    /// The state folder.
    pub fn state(&self) -> PathBuf {
        self.world.path(&format!("{}.state", self.name))
    }

    pub fn path(&self, in_mount: &str) -> PathBuf {
        self.world.path(&self.name).join(in_mount)
    }

    /// Creates the folders above it as needed.
    #[track_caller]
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(path).parent().unwrap()).expect(path);
        fs::write(self.path(path), content).expect(path);
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.path(path)).expect(path)
    }

    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).expect(path)
    }

    /// Whether the file is there with this content, for `wait_for`. Unlike `assert_eq`, it prints no megabytes.
    pub fn shows(&self, path: &str, content: impl AsRef<[u8]>) -> bool {
        fs::read(self.path(path)).is_ok_and(|found| found == content.as_ref())
    }

    /// Reads every file.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of(&self.path(""))
    }
}
