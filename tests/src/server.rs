//! A real `f-mem serve`, with one user, ada.

use std::net::TcpStream;
use std::path::PathBuf;

use nix::sys::signal::Signal;

use crate::daemon::Daemon;
use crate::device::Device;
use crate::proxy::Proxy;
use crate::world::World;

const DATA: &str = "server";

pub struct Server {
    pub world: World,
    pub address: String,
    daemon: Daemon,
}

/// A new world with a server, a desktop, and a laptop that mounts with `laptop_flags`.
pub fn pair(laptop_flags: &[&str]) -> (Server, Device, Device) {
    let server = Server::start(&World::new());
    let (desktop, laptop) = (server.device("desktop", &[]), server.device("laptop", laptop_flags));
    (server, desktop, laptop)
}

impl Server {
    pub fn start(world: &World) -> Self {
        let address = world.free_address();
        Self { world: world.clone(), daemon: serve(world, &address), address }
    }

    pub fn data(&self) -> PathBuf {
        self.world.path(DATA)
    }

    pub fn kill(&self) {
        self.daemon.signal(Signal::SIGKILL);
        self.daemon.wait();
    }

    /// Kills it if it runs, and starts it with the same data and port.
    pub fn restart(&mut self) {
        self.kill();
        self.daemon = serve(&self.world, &self.address);
    }

    /// Connections stay open and get no answer, as on a network that drops packets.
    pub fn freeze(&self) {
        self.daemon.signal(Signal::SIGSTOP);
    }

    pub fn thaw(&self) {
        self.daemon.signal(Signal::SIGCONT);
    }

    pub fn invite(&self) -> String {
        self.invite_for("ada", &self.address)
    }

    pub fn invite_for(&self, user: &str, address: &str) -> String {
        self.world.run(&["f-mem", "invite", user, "--data", DATA, "--address", address]).succeeds()
    }

    /// A new device, joined and mounted with `flags`.
    pub fn device(&self, name: &str, flags: &[&str]) -> Device {
        Device::joined(&self.world, name, &self.invite(), flags)
    }

    /// The same, but all its traffic passes through a proxy that counts it.
    pub fn metered_device(&self, name: &str, flags: &[&str]) -> (Device, Proxy) {
        let proxy = Proxy::to(&self.address);
        (Device::joined(&self.world, name, &self.invite_for("ada", &proxy.address), flags), proxy)
    }
}

fn serve(world: &World, address: &str) -> Daemon {
    let daemon = world.spawn("server", "f-mem", &["serve", "--data", DATA, "--listen", address]);
    daemon.wait_until("f-mem listens", || TcpStream::connect(address).is_ok());
    daemon
}
