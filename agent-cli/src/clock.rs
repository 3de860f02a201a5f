//! The system's clocks.

use std::process::Command;
use std::time::{Duration, SystemTime};

use fieldpass_agent_core::protocol::random;
use fieldpass_agent_core::{Clock, Reading};
use rustix::time::{ClockId, clock_gettime};

/// A clock that counts through sleep. The monotonic clock does so on Apple's systems, but not on Linux.
#[cfg(any(target_os = "linux", target_os = "android"))]
const SINCE_BOOT: ClockId = ClockId::Boottime;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const SINCE_BOOT: ClockId = ClockId::Monotonic;

pub struct SystemClock {
    boot: String,
}

impl SystemClock {
    /// Where the system has no boot id, each run counts as a possible restart. The agent then asks for the PIN,
    /// and marks time as uncertain.
    pub fn new() -> Self {
        let named = boot_id().filter(|id| !id.trim().is_empty());
        Self { boot: named.map_or_else(random::text::<9>, |id| id.trim().into()) }
    }
}

fn boot_id() -> Option<String> {
    if cfg!(target_os = "macos") {
        // Not `kern.boottime`, which changes whenever the clock is set.
        let output = Command::new("/usr/sbin/sysctl").args(["-n", "kern.bootsessionuuid"]).output().ok()?;
        String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
    } else {
        std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
    }
}

impl Clock for SystemClock {
    #[expect(clippy::disallowed_methods, reason = "this is the one place")]
    fn read(&self) -> Reading {
        let elapsed = Duration::try_from(clock_gettime(SINCE_BOOT)).unwrap_or_default();
        Reading { wall: SystemTime::now().into(), elapsed, boot: self.boot.clone() }
    }
}
