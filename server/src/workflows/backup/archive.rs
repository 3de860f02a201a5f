//! The file format of a backup.
//!
//! After a short header come items, each a length and a sealed body. The seal covers the header and the item's number,
//! and the last item marks the end. So nothing can be changed, moved, left out or cut off unnoticed. The writer and
//! the reader each hold only one item in memory.

use std::io::{Read, Write};

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::limits::MIB;
use fieldpass_protocol::seal::SealKey;
use fieldpass_protocol::sync::AttachmentKey;
use fieldpass_protocol::time::Timestamp;
use fieldpass_protocol::trust::Root;
use fieldpass_protocol::{json, random};
use flate2::Compression;
use flate2::bufread::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{BackupError, BackupResult};
use crate::base::db::Cell;
use crate::base::db::dump::{DumpedTable, Piece};
use crate::platform::keys::MasterKey;

pub const MAGIC: &[u8; 16] = b"fieldpass backup";
const FORMAT: u8 = 1;
const MAX_ITEM_BYTES: usize = 64 * MIB;

#[derive(Serialize, Deserialize)]
pub struct About {
    pub made_at: Timestamp,
    pub root: Root,
    pub schema: i64,
    /// The id of the backup's line in the journal, if that line could be written.
    pub id: Option<Digest>,
    /// A scheduled backup's attachments are separate objects in its store, not in the archive.
    pub is_scheduled: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Note {
    About(About),
    /// A file of the data folder.
    File {
        name: String,
        content: Vec<u8>,
    },
    Table(DumpedTable),
    /// Its bytes follow.
    Attachment(AttachmentKey),
    Journal(Vec<String>),
    End,
}

pub enum ArchiveItem {
    Note(Note),
    Rows(Vec<Cell>),
    Bytes(Vec<u8>),
}

impl From<Piece> for ArchiveItem {
    fn from(piece: Piece) -> Self {
        match piece {
            Piece::Table(table) => Self::Note(Note::Table(table)),
            Piece::Rows(cells) => Self::Rows(cells),
        }
    }
}

impl ArchiveItem {
    fn encode(self) -> std::io::Result<Vec<u8>> {
        match self {
            Self::Note(note) => Ok([b"n", json::to_string(&note).as_bytes()].concat()),
            Self::Bytes(bytes) => Ok([b"b", &bytes[..]].concat()),
            Self::Rows(cells) => {
                let mut deflate = DeflateEncoder::new(b"r".to_vec(), Compression::new(3));
                deflate.write_all(&cells.iter().fold(Vec::new(), write_cell))?;
                deflate.finish()
            }
        }
    }

    fn decode(plain: &[u8]) -> Option<Self> {
        match plain.split_first()? {
            (b'n', note) => serde_json::from_slice(note).ok().map(Self::Note),
            (b'b', bytes) => Some(Self::Bytes(bytes.into())),
            (b'r', deflated) => {
                let mut bytes = Vec::new();
                let mut cells = Vec::new();
                DeflateDecoder::new(deflated).read_to_end(&mut bytes).ok()?;
                let rest = &mut bytes.as_slice();
                while !rest.is_empty() {
                    cells.push(read_cell(rest)?);
                }
                Some(Self::Rows(cells))
            }
            _ => None,
        }
    }
}

/// A letter for the type, then a number or a length in eight bytes, then the content.
fn write_cell(mut out: Vec<u8>, cell: &Cell) -> Vec<u8> {
    let (letter, number, content) = match cell {
        Cell::Null => (b'0', 0, &[][..]),
        Cell::Integer(number) => (b'i', *number, &[][..]),
        Cell::Text(text) => (b't', text.len() as i64, text.as_bytes()),
        Cell::Bytes(bytes) => (b'b', bytes.len() as i64, &bytes[..]),
    };
    out.push(letter);
    out.extend(number.to_be_bytes());
    out.extend(content);
    out
}

fn read_cell(rest: &mut &[u8]) -> Option<Cell> {
    let letter = *rest.split_off_first()?;
    let number = i64::from_be_bytes(rest.split_off(..8)?.try_into().ok()?);
    let mut content = || Some(rest.split_off(..usize::try_from(number).ok()?)?.to_vec());
    match letter {
        b'0' => Some(Cell::Null),
        b'i' => Some(Cell::Integer(number)),
        b't' => String::from_utf8(content()?).ok().map(Cell::Text),
        b'b' => content().map(Cell::Bytes),
        _ => None,
    }
}

/// What each item's seal covers besides the item.
struct Seals {
    key: SealKey,
    header: Vec<u8>,
    count: u64,
}

impl Seals {
    fn new(master: &MasterKey, salt: [u8; 16]) -> Self {
        Self {
            key: master.backup_key(&salt),
            header: [&MAGIC[..], &[FORMAT], &master.fingerprint(), &salt].concat(),
            count: 0,
        }
    }

    fn next_context(&mut self) -> Vec<u8> {
        self.count += 1;
        [&self.header[..], &self.count.to_be_bytes()].concat()
    }
}

pub struct ArchiveWriter<W> {
    out: W,
    seals: Seals,
}

impl<W: AsyncWrite + Unpin> ArchiveWriter<W> {
    pub async fn begin(mut out: W, master: &MasterKey) -> BackupResult<Self> {
        let seals = Seals::new(master, random::bytes());
        out.write_all(&seals.header).await?;
        Ok(Self { out, seals })
    }

    pub async fn add(&mut self, item: ArchiveItem) -> BackupResult<()> {
        let key = self.seals.key.clone();
        let context = self.seals.next_context();
        let sealing =
            tokio::task::spawn_blocking(move || item.encode().map(|plain| key.seal(&context, &plain)));
        let sealed = sealing.await.map_err(std::io::Error::from)??;
        if sealed.len() > MAX_ITEM_BYTES {
            return Err(std::io::Error::other("a row is too large for a backup").into());
        }
        Ok(self.out.write_all(&[&(sealed.len() as u32).to_be_bytes(), &sealed[..]].concat()).await?)
    }

    pub async fn note(&mut self, note: Note) -> BackupResult<()> {
        self.add(ArchiveItem::Note(note)).await
    }

    pub async fn end(mut self) -> BackupResult<()> {
        self.note(Note::End).await?;
        Ok(self.out.shutdown().await?)
    }
}

pub struct ArchiveReader {
    input: Box<dyn AsyncRead + Send + Unpin>,
    seals: Seals,
    offset: u64,
}

impl ArchiveReader {
    pub async fn begin(
        mut input: impl AsyncRead + Send + Unpin + 'static,
        master: &MasterKey,
    ) -> BackupResult<Self> {
        let mut magic = [0; 16];
        let mut format = [0];
        let mut fingerprint = [0; 8];
        let mut salt = [0; 16];
        for part in [&mut magic[..], &mut format, &mut fingerprint, &mut salt] {
            read_exact_or(&mut input, part, BackupError::Foreign).await?;
        }
        match format {
            _ if magic != *MAGIC => Err(BackupError::Foreign),
            [format] if format != FORMAT => Err(BackupError::Later(format)),
            _ if fingerprint != master.fingerprint() => Err(BackupError::OtherKey),
            _ => {
                let seals = Seals::new(master, salt);
                Ok(Self { input: Box::new(input), offset: seals.header.len() as u64, seals })
            }
        }
    }

    /// `None` at the end.
    pub async fn next(&mut self) -> BackupResult<Option<ArchiveItem>> {
        let mut length = [0; 4];
        let offset = self.offset;
        let damaged = || BackupError::Damaged(offset);
        read_exact_or(&mut self.input, &mut length, damaged()).await?;
        let length = Some(u32::from_be_bytes(length) as usize)
            .filter(|length| *length <= MAX_ITEM_BYTES)
            .ok_or_else(damaged)?;
        let mut sealed = vec![0; length];
        read_exact_or(&mut self.input, &mut sealed, damaged()).await?;
        self.offset += 4 + length as u64;
        let context = self.seals.next_context();
        let plain = self.seals.key.open(&context, &sealed).map_err(|_| damaged())?;
        match ArchiveItem::decode(&plain).ok_or_else(damaged)? {
            ArchiveItem::Note(Note::End) if self.input.read(&mut [0]).await? > 0 => Err(self.damaged()),
            ArchiveItem::Note(Note::End) => Ok(None),
            item => Ok(Some(item)),
        }
    }

    pub fn damaged(&self) -> BackupError {
        BackupError::Damaged(self.offset)
    }
}

async fn read_exact_or(
    input: &mut (impl AsyncRead + Unpin),
    buffer: &mut [u8],
    if_short: BackupError,
) -> BackupResult<()> {
    match input.read_exact(buffer).await {
        Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => Err(if_short),
        read => Ok(read.map(drop)?),
    }
}
