//! A loopback TCP proxy that counts what passes (TLS records, without TCP/IP headers), and misbehaves on request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

const PORTAL_PAGE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 16\r\n\r\n<h1>Log in</h1>\n";

pub struct Proxy {
    pub address: String,
    shared: Arc<Mutex<Shared>>,
}

/// In bytes. Up is towards the server.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub up: usize,
    pub down: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Fault {
    #[default]
    None,
    /// Requests arrive, and nothing comes back.
    LoseReplies,
    /// Passes this many more bytes, then closes every connection.
    CutAfter(usize),
    /// Answers every connection with a web page.
    Portal,
}

#[derive(Default)]
struct Shared {
    traffic: Traffic,
    fault: Fault,
    sockets: Vec<TcpStream>,
    closed: bool,
}

impl Shared {
    fn hang_up(&mut self) {
        self.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    /// Counted first, so that whatever has had an effect is in the count. Returns whether to pass the bytes on.
    fn admit(&mut self, bytes: usize, up: bool) -> bool {
        *(if up { &mut self.traffic.up } else { &mut self.traffic.down }) += bytes;
        if let Fault::CutAfter(left) = &mut self.fault {
            *left = left.saturating_sub(bytes);
        }
        if self.fault == Fault::CutAfter(0) {
            self.hang_up();
        }
        up || self.fault != Fault::LoseReplies
    }
}

impl Proxy {
    pub fn to(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), shared: Arc::default() };
        let (server, shared) = (server.to_owned(), Arc::clone(&proxy.shared));
        thread::spawn(move || {
            for mut device in listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().closed) {
                let mut state = shared.lock().unwrap();
                state.sockets.push(device.try_clone().unwrap());
                if state.fault == Fault::Portal {
                    let _ = device.write_all(PORTAL_PAGE);
                } else if let Ok(server) = TcpStream::connect(&server) {
                    relay(&device, &server, Arc::clone(&shared), true);
                    relay(&server, &device, Arc::clone(&shared), false);
                    state.sockets.push(server);
                } else {
                    let _ = device.shutdown(Shutdown::Both);
                }
            }
        });
        proxy
    }

    /// The traffic since the last call.
    pub fn take(&self) -> Traffic {
        std::mem::take(&mut self.shared.lock().unwrap().traffic)
    }

    /// A portal, and the end of a fault, are a change of network: open connections end.
    pub fn set(&self, fault: Fault) {
        let mut shared = self.shared.lock().unwrap();
        shared.fault = fault;
        if matches!(fault, Fault::None | Fault::Portal) {
            shared.hang_up();
        }
    }

    pub fn is_cut(&self) -> bool {
        self.shared.lock().unwrap().fault == Fault::CutAfter(0)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.lock().unwrap().closed = true;
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(&self.address);
    }
}

fn relay(from: &TcpStream, to: &TcpStream, shared: Arc<Mutex<Shared>>, up: bool) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    thread::spawn(move || {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(read @ 1..) = from.read(&mut buffer) {
            let passes = shared.lock().unwrap().admit(read, up);
            if passes && to.write_all(&buffer[..read]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Write);
    });
}
