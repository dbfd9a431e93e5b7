//! Ports that stay a test's own even while its server is down.
//!
//! They lie below the kernel's ephemeral range, so no outgoing connection takes one. Each test process claims them
//! in blocks, so no other test process does either.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Mutex, PoisonError};

use rustix::net::{AddressFamily, SocketFlags, SocketType, bind, socket_with, sockopt};

const PORTS: Range<u16> = 10_000..32_000;
const PORTS_PER_BLOCK: u16 = 100;

/// A loopback port that nothing listens on. It is never handed out again while this process lives.
pub fn free_port() -> u16 {
    static UNUSED: Mutex<Range<u16>> = Mutex::new(0..0);
    let mut unused = UNUSED.lock().unwrap_or_else(PoisonError::into_inner);
    loop {
        match unused.find(|&port| can_bind(port)) {
            Some(port) => return port,
            None => *unused = claim_block(),
        }
    }
}

/// The claim is an abstract socket. Like a port it belongs to the network namespace, and it ends with the process.
fn claim_block() -> Range<u16> {
    let claim = |first: &u16| {
        let name = SocketAddr::from_abstract_name(format!("pcache-test-ports-{first}"));
        name.and_then(|name| UnixDatagram::bind_addr(&name)).map(std::mem::forget).is_ok()
    };
    // Runs start at different blocks, since a replica that a killed run left behind still dials its old primary.
    let blocks = PORTS.step_by(PORTS_PER_BLOCK.into());
    let (count, start) = (blocks.len(), std::process::id() as usize % blocks.len());
    let first = blocks.cycle().skip(start).take(count).find(claim).expect("a free block of ports");
    first..first + PORTS_PER_BLOCK
}

/// The probe does not listen: a program that another thread is starting holds a copy of it until its `exec`, and
/// a listener would keep the port from the server for that long.
fn can_bind(port: u16) -> bool {
    let probe = socket_with(AddressFamily::INET, SocketType::STREAM, SocketFlags::CLOEXEC, None)
        .expect("a free descriptor");
    sockopt::set_socket_reuseaddr(&probe, true).expect("a TCP socket has this option");
    bind(&probe, &SocketAddrV4::new(Ipv4Addr::LOCALHOST, port)).is_ok()
}
