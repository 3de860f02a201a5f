//! A file that is sent while it is being made.

use futures_util::stream::BoxStream;

use crate::platform::error::OpResult;

/// A failure part-way is an error in `chunks`, so that a short file never looks whole.
pub struct StreamedFile {
    /// It has only characters that are safe in a header.
    pub file_name: String,
    pub media_type: &'static str,
    pub chunks: BoxStream<'static, OpResult<Vec<u8>>>,
}
