//! Reads rows straight from a SQLite file's pages (<https://sqlite.org/fileformat.html>).
//!
//! SQLite reaches a row through the file's header, the schema and a tree of pages, so one bad page can
//! hide thousands of good rows. This visits every leaf page on its own and trusts nothing in it.
//! Deleted rows do not come back, because the store zeroes them.
//!
//! The fuzz targets compile this file on its own, so it must use nothing else of the agent.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, Read, Seek, SeekFrom};

use fieldpass_protocol::limits::MIB;

/// The store never changes SQLite's default, and the header that states it may be the damaged part.
pub const PAGE: usize = 4096;
const TABLE_LEAF: u8 = 0x0D;
const LOG_HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
/// A sound file uses each overflow page once. Damage can make chains meet or loop, and without a limit a few
/// pages could yield gigabytes. It is above one so that a damaged row does not hide the sound row whose pages it
/// names.
pub const OVERFLOW_PAGE_USES: u8 = 8;

#[derive(Debug, PartialEq)]
pub enum Value {
    Null,
    Integer(i64),
    Text(String),
    Blob(Vec<u8>),
}

pub struct PageReader<F> {
    database: Option<F>,
    log: Option<F>,
    /// Where in the log the newest committed copy of a page is.
    logged: BTreeMap<u32, u64>,
    /// The number of pages in the database file. The log may hold later pages, even if that file was cut
    /// short.
    count: u32,
    overflow_uses: HashMap<u32, u8>,
}

fn read_at<const N: usize>(file: &mut (impl Read + Seek), offset: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes)).ok().map(|()| bytes)
}

fn number<const N: usize>(bytes: &[u8], at: usize) -> Option<u32> {
    Some(bytes.get(at..at.checked_add(N)?)?.iter().fold(0, |number, byte| number << 8 | u32::from(*byte)))
}

impl<F: Read + Seek> PageReader<F> {
    /// Takes the database and its write-ahead log. Either may be missing.
    pub fn new(mut database: Option<F>, mut log: Option<F>) -> io::Result<Self> {
        let length = database.as_mut().map(|file| file.seek(SeekFrom::End(0))).transpose()?.unwrap_or(0);
        let logged = log.as_mut().and_then(committed_frames).unwrap_or_default();
        let count = u32::try_from(length / PAGE as u64).unwrap_or(u32::MAX);
        Ok(Self { database, log, logged, count, overflow_uses: HashMap::new() })
    }

    /// `None` for a page that is past the end, or that the disk cannot read.
    fn page(&mut self, page: u32) -> Option<[u8; PAGE]> {
        match self.logged.get(&page) {
            Some(offset) => read_at(self.log.as_mut()?, *offset),
            None => read_at(self.database.as_mut()?, u64::from(page.checked_sub(1)?) * PAGE as u64),
        }
    }

    /// Every row that can be parsed, with its rowid, in no useful order. Page 1 holds only the schema.
    pub fn rows(mut self) -> impl Iterator<Item = (i64, Vec<Value>)> {
        let only_logged: Vec<u32> =
            self.logged.keys().copied().filter(|page| *page > self.count.max(1)).collect();
        (2..=self.count).chain(only_logged).flat_map(move |page| self.rows_of(page))
    }

    fn rows_of(&mut self, page: u32) -> Vec<(i64, Vec<Value>)> {
        let Some(page) = self.page(page).filter(|page| page.first() == Some(&TABLE_LEAF)) else {
            return Vec::new();
        };
        let count = (number::<2>(&page, 3).unwrap_or(0) as usize).min(PAGE / 2);
        let cells: BTreeSet<u32> = (0..count).filter_map(|cell| number::<2>(&page, 8 + 2 * cell)).collect();
        cells.into_iter().filter_map(|at| self.cell(&page, at as usize)).collect()
    }

    fn overflow_page(&mut self, page: u32) -> Option<[u8; PAGE]> {
        let content = self.page(page)?;
        let uses = self.overflow_uses.entry(page).or_default();
        *uses = uses.saturating_add(1);
        (*uses <= OVERFLOW_PAGE_USES).then_some(content)
    }

    fn cell(&mut self, page: &[u8], at: usize) -> Option<(i64, Vec<Value>)> {
        let mut rest = page.get(at..)?;
        let size = usize::try_from(varint(&mut rest)?).ok().filter(|size| *size <= MIB)?;
        let rowid = varint(&mut rest)? as i64;
        let most_local = PAGE - 35;
        let least_local = (PAGE - 12) * 32 / 255 - 23;
        let local = match size {
            size if size <= most_local => size,
            size => Some(least_local + (size - least_local) % (PAGE - 4))
                .filter(|local| *local <= most_local)
                .unwrap_or(least_local),
        };
        let mut payload = rest.get(..local)?.to_vec();
        let mut next = number::<4>(rest, local);
        let mut chain = BTreeSet::new();
        while payload.len() < size {
            // A chain that loops is damaged.
            let page = next.filter(|page| chain.insert(*page))?;
            let overflow = self.overflow_page(page)?;
            next = number::<4>(&overflow, 0);
            payload.extend(overflow.iter().skip(4).take(size - payload.len()));
        }
        Some((rowid, record(&payload)?))
    }
}

fn committed_frames(log: &mut (impl Read + Seek)) -> Option<BTreeMap<u32, u64>> {
    let header: [u8; LOG_HEADER] = read_at(log, 0)?;
    let mut committed = BTreeMap::new();
    let mut uncommitted = Vec::new();
    for offset in (LOG_HEADER as u64..).step_by(FRAME_HEADER + PAGE) {
        let Some(frame) = read_at::<FRAME_HEADER>(log, offset) else { break };
        // Other salts mark a frame from before the log was last restarted.
        if frame.get(8..16) == header.get(16..24) {
            uncommitted.push((number::<4>(&frame, 0)?, offset + FRAME_HEADER as u64));
            if number::<4>(&frame, 4)? != 0 {
                committed.extend(uncommitted.drain(..));
            }
        }
    }
    Some(committed)
}

fn varint(rest: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for index in 0..9 {
        let byte = *rest.split_off_first()?;
        if index == 8 {
            return Some(value << 8 | u64::from(byte));
        }
        value = value << 7 | u64::from(byte & 0x7F);
        if byte < 0x80 {
            break;
        }
    }
    Some(value)
}

fn record(payload: &[u8]) -> Option<Vec<Value>> {
    let (mut types, mut body) = payload.split_at_checked(usize::try_from(varint(&mut &*payload)?).ok()?)?;
    varint(&mut types)?;
    let mut values = Vec::new();
    while !types.is_empty() && values.len() < 32 {
        let serial = usize::try_from(varint(&mut types)?).ok()?;
        let mut integer = |width: usize| {
            let bytes = body.split_off(..width)?;
            let sign = if *bytes.first()? >= 0x80 { -1 } else { 0 };
            Some(Value::Integer(bytes.iter().fold(sign, |number, byte| number << 8 | i64::from(*byte))))
        };
        values.push(match serial {
            0 => Value::Null,
            1..=4 => integer(serial)?,
            5 => integer(6)?,
            6 => integer(8)?,
            8 | 9 => Value::Integer(serial as i64 - 8),
            // The store has no floating-point column, and 10 and 11 are reserved.
            7 | 10 | 11 => return None,
            _ if serial % 2 == 0 => Value::Blob(body.split_off(..(serial - 12) / 2)?.to_vec()),
            _ => Value::Text(String::from_utf8(body.split_off(..(serial - 13) / 2)?.to_vec()).ok()?),
        });
    }
    Some(values)
}
