//! A loopback TCP proxy that counts what passes (TLS records, without TCP/IP headers), and misbehaves on request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const PORTAL_PAGE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 16\r\n\r\n<h1>Log in</h1>\n";

/// How many reads may be on their way in one direction: about the window of a TCP connection.
const READS_IN_FLIGHT: usize = 96;

pub struct Proxy {
    pub address: String,
    shared: Arc<Mutex<Shared>>,
}

/// In bytes. Up is towards the server.
#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    pub up: usize,
    pub down: usize,
    /// Times that a connection was made, or carried an answer after a request.
    pub round_trips: usize,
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
    round_trip: Duration,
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
                    state.traffic.round_trips += 1;
                    let connection =
                        Connection { shared: Arc::clone(&shared), made: Instant::now(), asked: Arc::default() };
                    connection.clone().relay(&device, &server, true);
                    connection.relay(&server, &device, false);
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

    pub fn delay(&self, round_trip: Duration) {
        self.shared.lock().unwrap().round_trip = round_trip;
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

#[derive(Clone)]
struct Connection {
    shared: Arc<Mutex<Shared>>,
    made: Instant,
    /// The last bytes went up.
    asked: Arc<AtomicBool>,
}

impl Connection {
    fn relay(self, from: &TcpStream, to: &TcpStream, up: bool) {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        let _ = to.set_nodelay(true);
        let (line, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(READS_IN_FLIGHT);
        thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            while let Ok(read @ 1..) = from.read(&mut buffer) {
                if self.arrival(read, up).is_some_and(|due| line.send((due, buffer[..read].to_vec())).is_err()) {
                    break;
                }
            }
        });
        thread::spawn(move || {
            let _ = arrivals.iter().try_for_each(|(due, bytes)| {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&bytes)
            });
            let _ = to.shutdown(Shutdown::Write);
        });
    }

    /// When bytes that are sent now arrive, if they do. None leave before TCP's own handshake would have ended.
    fn arrival(&self, bytes: usize, up: bool) -> Option<Instant> {
        let mut shared = self.shared.lock().unwrap();
        shared.traffic.round_trips += usize::from(self.asked.swap(up, Ordering::Relaxed) && !up);
        shared.admit(bytes, up).then(|| Instant::now().max(self.made + shared.round_trip) + shared.round_trip / 2)
    }
}
