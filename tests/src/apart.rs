//! Two devices that work while neither can see the other.

use crate::{Device, Server, pair, sync};

/// Runs `setup` on the desktop, then a script on each while both are offline with every file. The desktop reconnects
/// first. Returns once the two show the same tree.
#[track_caller]
pub fn apart(setup: &str, on_desktop: &str, on_laptop: &str) -> (Server, Device, Device) {
    let (server, desktop, laptop) = pair(&[]);
    desktop.sh(setup);
    sync([&desktop, &laptop]);
    for (device, script) in [(&desktop, on_desktop), (&laptop, on_laptop)] {
        device.snapshot();
        device.run(&["offline"]);
        device.sh(script);
    }
    for device in [&desktop, &laptop] {
        device.run(&["online"]);
        sync([device]);
    }
    sync([&desktop, &laptop]);
    desktop.snapshot().assert_same(&laptop.snapshot());
    (server, desktop, laptop)
}
