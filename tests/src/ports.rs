//! Ports for servers that must be told theirs, or that restart on it.
//!
//! A stopped server's port is free, and test suites run side by side. So a test claims its TCP port by holding the
//! UDP port of the same number. The Node and Python kits follow the same rule, in the same range.

use std::net::{TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Above the ports of the Android and iOS tests, and below those that the system hands out by itself.
const RANGE: Range<u16> = 30_000..32_768;

/// No other test takes this port until it is dropped.
pub struct Port {
    pub number: u16,
    _claim: UdpSocket,
}

impl Port {
    pub fn claim() -> Self {
        // It moves on each time, so that a late request for one test's server does not reach the next test's.
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let next = |_| RANGE.start + (NEXT.fetch_add(1, Ordering::SeqCst) % RANGE.len()) as u16;
        RANGE.map(next).find_map(Self::try_claim).expect("no port is free")
    }

    fn try_claim(number: u16) -> Option<Self> {
        let claim = UdpSocket::bind(("127.0.0.1", number)).ok()?;
        TcpListener::bind(("127.0.0.1", number)).ok()?;
        Some(Self { number, _claim: claim })
    }
}

/// A port that is claimed until this process ends.
pub fn free_port() -> u16 {
    Box::leak(Box::new(Port::claim())).number
}
