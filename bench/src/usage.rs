//! Reads a process's processor time and memory from Linux's `/proc`.

use crate::MB;

/// The fields of `stat` that follow the program's name.
fn stat(pid: &str) -> Option<Vec<f64>> {
    let line = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    Some(line.rsplit_once(')')?.1.split_whitespace().map(|field| field.parse().unwrap_or(0.0)).collect())
}

/// In seconds, user and system, of all its threads and of its children.
pub fn cpu(pid: u32) -> f64 {
    let others =
        std::fs::read_dir("/proc").unwrap().filter_map(|entry| stat(entry.ok()?.file_name().to_str()?));
    let family = others.filter(|stat| stat[1] == f64::from(pid)).chain(stat(&pid.to_string()));
    family.map(|stat| stat[11..15].iter().sum::<f64>()).sum::<f64>() / 100.0
}

/// In MB: `VmRSS` for now, and `VmHWM` for the most so far.
pub fn memory(pid: u32, which: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib: f64 = status.split(which).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap();
    kib * 1024.0 / MB
}
