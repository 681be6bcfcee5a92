//! A loopback TCP proxy that counts what passes: TLS records, without TCP/IP headers.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

pub struct Proxy {
    pub address: String,
    shared: Arc<Shared>,
}

/// In bytes. Up is towards the server.
#[derive(Debug, Clone, Copy)]
pub struct Traffic {
    pub up: usize,
    pub down: usize,
}

#[derive(Default)]
struct Shared {
    up: AtomicUsize,
    down: AtomicUsize,
    closed: AtomicBool,
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), shared: Arc::default() };
        let (server, shared) = (server.to_owned(), Arc::clone(&proxy.shared));
        thread::spawn(move || {
            for device in listener.incoming().flatten().take_while(|_| !shared.closed.load(Ordering::SeqCst)) {
                if let Ok(server) = TcpStream::connect(&server) {
                    relay(&device, &server, Arc::clone(&shared), |shared| &shared.up);
                    relay(&server, &device, Arc::clone(&shared), |shared| &shared.down);
                }
            }
        });
        proxy
    }

    /// The traffic since the last call.
    pub fn take(&self) -> Traffic {
        Traffic { up: self.shared.up.swap(0, Ordering::SeqCst), down: self.shared.down.swap(0, Ordering::SeqCst) }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(&self.address);
    }
}

fn relay(from: &TcpStream, to: &TcpStream, shared: Arc<Shared>, counter: fn(&Shared) -> &AtomicUsize) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(read @ 1..) = from.read(&mut buffer) {
            // Counted first, so that whatever has had an effect is in the count.
            counter(&shared).fetch_add(read, Ordering::SeqCst);
            if to.write_all(&buffer[..read]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
