//! A loopback TCP proxy that counts what passes (TLS records, without TCP/IP headers), and misbehaves on request.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const PORTAL_PAGE: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 16\r\n\r\n<h1>Log in</h1>\n";

const SLICE_BYTES: usize = 2 << 10;
const IDLE_CHECK: Duration = Duration::from_millis(100);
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
    bytes_per_second: Option<usize>,
    /// When the line is free again, down and up.
    busy_until: [Option<Instant>; 2],
    longest_idle: Option<Duration>,
    /// Connections made before this pass nothing on.
    stranded_at: Option<Instant>,
    last_made: Option<Instant>,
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
        Self::start(server, false)
    }

    /// A proxy that answers HTTP's `CONNECT` or SOCKS 5's, and leads to `server` whatever was asked for.
    pub fn tunnel_to(server: &str) -> Self {
        Self::start(server, true)
    }

    fn start(server: &str, is_tunnel: bool) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), shared: Arc::default() };
        let (server, shared) = (server.to_owned(), Arc::clone(&proxy.shared));
        thread::spawn(move || {
            for mut device in listener.incoming().flatten().take_while(|_| !shared.lock().unwrap().closed) {
                if is_tunnel {
                    let _ = accept_tunnel(&device);
                }
                let mut state = shared.lock().unwrap();
                state.sockets.push(device.try_clone().unwrap());
                if state.fault == Fault::Portal {
                    let _ = device.write_all(PORTAL_PAGE);
                } else if let Ok(server) = TcpStream::connect(&server) {
                    state.traffic.round_trips += 1;
                    let made = *state.last_made.insert(Instant::now());
                    let connection =
                        Connection { shared: Arc::clone(&shared), made, last: Arc::new(Mutex::new((made, false))) };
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

    /// In each direction, for all connections together.
    pub fn throttle(&self, bytes_per_second: Option<usize>) {
        self.shared.lock().unwrap().bytes_per_second = bytes_per_second;
    }

    /// Closes each connection that has been silent this long, as proxies and routers do.
    pub fn cut_idle(&self, after: Duration) {
        self.shared.lock().unwrap().longest_idle = Some(after);
    }

    /// The open connections stay open, and carry nothing from now on.
    pub fn strand_connections(&self) {
        self.shared.lock().unwrap().stranded_at = Some(Instant::now());
    }

    /// Whether one has been made since they were stranded.
    pub fn has_connections(&self) -> bool {
        let shared = self.shared.lock().unwrap();
        shared.last_made > shared.stranded_at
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
    /// When bytes last came, and whether they went up.
    last: Arc<Mutex<(Instant, bool)>>,
}

impl Connection {
    fn relay(self, from: &TcpStream, to: &TcpStream, up: bool) {
        let (mut from, to, sending) = (from.try_clone().unwrap(), to.try_clone().unwrap(), self.clone());
        let _ = (to.set_nodelay(true), from.set_read_timeout(Some(IDLE_CHECK)));
        let (line, arrivals) = mpsc::sync_channel::<(Instant, Vec<u8>)>(READS_IN_FLIGHT);
        thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            loop {
                let goes_on = match from.read(&mut buffer) {
                    Ok(read @ 1..) => {
                        self.arrival(read, up).is_none_or(|due| line.send((due, buffer[..read].to_vec())).is_ok())
                    }
                    Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                        !self.has_idled()
                    }
                    _ => false,
                };
                if !goes_on {
                    return;
                }
            }
        });
        thread::spawn(move || {
            let _ = arrivals.iter().try_for_each(|(due, bytes)| {
                sleep_until(due);
                sending.send(&bytes, &to, up)
            });
            let _ = to.shutdown(Shutdown::Write);
        });
    }

    /// When bytes that are sent now arrive, if they do. None leave before TCP's own handshake would have ended.
    fn arrival(&self, bytes: usize, up: bool) -> Option<Instant> {
        let (_, asked) = std::mem::replace(&mut *self.last.lock().unwrap(), (Instant::now(), up));
        let mut shared = self.shared.lock().unwrap();
        shared.traffic.round_trips += usize::from(asked && !up);
        let passes = shared.admit(bytes, up) && Some(self.made) > shared.stranded_at;
        passes.then(|| Instant::now().max(self.made + shared.round_trip) + shared.round_trip / 2)
    }

    fn has_idled(&self) -> bool {
        let idle = self.last.lock().unwrap().0.elapsed();
        self.shared.lock().unwrap().longest_idle.is_some_and(|longest| idle > longest)
    }

    /// On a throttled line, connections take turns a slice at a time.
    fn send(&self, mut bytes: &[u8], mut to: &TcpStream, up: bool) -> std::io::Result<()> {
        while !bytes.is_empty() {
            let mut shared = self.shared.lock().unwrap();
            let Some(rate) = shared.bytes_per_second else { break };
            let (slice, busy_until) =
                (bytes.split_off(..bytes.len().min(SLICE_BYTES)).unwrap(), &mut shared.busy_until[usize::from(up)]);
            let start = busy_until.unwrap_or(self.made).max(Instant::now());
            let end = *busy_until.insert(start + Duration::from_secs_f64(slice.len() as f64 / rate as f64));
            drop(shared);
            sleep_until(end);
            to.write_all(slice)?;
        }
        to.write_all(bytes)
    }
}

fn accept_tunnel(mut device: &TcpStream) -> std::io::Result<()> {
    const SOCKS: u8 = 5;
    let mut request = BufReader::new(device);
    let greeting = request.fill_buf()?;
    if greeting.first() != Some(&SOCKS) {
        request.lines().map_while(Result::ok).find(String::is_empty);
        return device.write_all(b"HTTP/1.1 200 OK\r\n\r\n");
    }
    // No log-in, and then success for an IPv4 address.
    device.write_all(&[SOCKS, 0])?;
    device.read_exact(&mut [0; 10])?;
    device.write_all(&[SOCKS, 0, 0, 1, 0, 0, 0, 0, 0, 0])
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}
