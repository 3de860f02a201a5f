//! A QR code, as a path for an inline SVG.

use std::fmt::Write;

use qrcodegen::{QrCode, QrCodeEcc};

use crate::platform::error::{OpError, OpResult};

pub struct Qr {
    /// In modules, with the quiet zone that a scanner needs.
    pub side: i32,
    pub path: String,
}

pub fn qr(text: &str) -> OpResult<Qr> {
    let code = QrCode::encode_text(text, QrCodeEcc::Medium).map_err(OpError::internal)?;
    let mut path = String::new();
    for (x, y) in (0..code.size())
        .flat_map(|y| (0..code.size()).map(move |x| (x, y)))
        .filter(|(x, y)| code.get_module(*x, *y))
    {
        write!(path, "M{} {}h1v1h-1z", x + 4, y + 4).map_err(OpError::internal)?;
    }
    Ok(Qr { side: code.size() + 8, path })
}
