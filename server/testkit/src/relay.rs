//! A TCP relay that a test puts in front of its own server, to make the network misbehave.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    None,
    /// Closes one connection when clients have sent this many more bytes, and then turns into `None`.
    DropOnceAfter(usize),
    /// Closes every connection from the moment when clients have sent this many more bytes.
    DieAfter(usize),
    /// Passes nothing on, not even a close, until it is replaced: a cut cable.
    Stall,
    /// In replies, overwrites the first text with the second, which is as long.
    Alter(&'static str, &'static str),
}

pub struct Relay {
    pub address: SocketAddr,
    fault: Arc<Mutex<Fault>>,
}

impl Relay {
    /// Listens on `ip`, and passes connections on to a port of loopback.
    pub fn start(ip: impl Into<IpAddr>, port: u16) -> Self {
        Self::listen((ip.into(), 0).into(), port)
    }

    pub fn listen(address: SocketAddr, port: u16) -> Self {
        let listener = TcpListener::bind(address).expect("a free port");
        let address = listener.local_addr().expect("it is bound");
        let relay = Self { address, fault: Arc::new(Mutex::new(Fault::None)) };
        let fault = Arc::downgrade(&relay.fault);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { continue };
                for (from, to, is_request) in [(&client, &server, true), (&server, &client, false)] {
                    let [from, to] = [from, to].map(|stream| stream.try_clone().expect("a free descriptor"));
                    let fault = fault.clone();
                    thread::spawn(move || pass(from, to, is_request, &fault));
                }
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Returns the fault that it replaces, whose count tells how far it has come.
    pub fn set(&self, fault: Fault) -> Fault {
        std::mem::replace(&mut self.fault.lock().expect("no holder panics"), fault)
    }
}

fn pass(mut from: TcpStream, mut to: TcpStream, is_request: bool, fault: &Weak<Mutex<Fault>>) {
    let mut buffer = vec![0; 64 * 1024];
    let _ = to.set_nodelay(true);
    while let (Ok(count @ 1..), Some(fault)) = (from.read(&mut buffer), when_not_stalled(fault)) {
        let survives = fault.lock().expect("no holder panics").strike(&mut buffer[..count], is_request);
        if !survives || to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    // The other direction may have closed them already.
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}

/// `None` once the relay is dropped.
fn when_not_stalled(fault: &Weak<Mutex<Fault>>) -> Option<Arc<Mutex<Fault>>> {
    while *fault.upgrade()?.lock().expect("no holder panics") == Fault::Stall {
        thread::sleep(std::time::Duration::from_millis(5));
    }
    fault.upgrade()
}

impl Fault {
    /// Whether the connection survives these bytes.
    fn strike(&mut self, bytes: &mut [u8], is_request: bool) -> bool {
        match (&mut *self, is_request) {
            (Self::DropOnceAfter(left), true) if *left <= bytes.len() => {
                *self = Self::None;
                false
            }
            (Self::DropOnceAfter(left) | Self::DieAfter(left), true) => {
                *left = left.saturating_sub(bytes.len());
                *left > 0
            }
            (Self::Alter(from, to), false) => {
                if let Some(at) = bytes.windows(from.len()).position(|window| window == from.as_bytes()) {
                    bytes[at..at + from.len()].copy_from_slice(to.as_bytes());
                }
                true
            }
            _ => true,
        }
    }
}
