//! Makes a picture that is safe to show from an attachment.
//!
//! A page never gets the file's own bytes. The hub decodes them as the type that the phone claimed, and encodes the
//! pixels again. Nothing is kept, so there is nothing more for retention to erase.

use std::io::Cursor;

use fieldpass_protocol::capture::Attachment;
use fieldpass_protocol::ids::DeviceId;
use fieldpass_protocol::limits::MIB;
use image::codecs::jpeg::JpegEncoder;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, ImageResult, Limits, Rgb, RgbImage, Rgba};

use super::{IfInfected, blobs};
use crate::field::state::FieldState;
use crate::platform::error::OpResult;

const FILE_BYTES: u64 = 25 * MIB as u64;
/// Enough for a camera of 50 megapixels.
const DECODED_BYTES: u64 = 160 * MIB as u64;
const SIDE_PIXELS: u32 = 1600;

/// `None` unless the file claims to be a kind of picture that the hub can show.
pub fn claimed_format(file: &Attachment) -> Option<ImageFormat> {
    let format = ImageFormat::from_mime_type(file.media_type.to_ascii_lowercase())?;
    let is_known = matches!(format, ImageFormat::Jpeg | ImageFormat::Png | ImageFormat::WebP);
    (is_known && file.size <= FILE_BYTES).then_some(format)
}

/// A JPEG, or `None` if the file is not the picture that it claims to be. The caller has checked that the reader may
/// see the capture.
pub async fn picture(state: &FieldState, device: DeviceId, file: &Attachment) -> OpResult<Option<Vec<u8>>> {
    let object = super::download(state, device, file, IfInfected::Refuse).await?.object;
    let Some(format) = claimed_format(file).filter(|_| object.meta.size <= FILE_BYTES) else {
        return Ok(None);
    };
    let redraw_in_turn = async {
        let bytes = object.bytes().await.map_err(blobs::unavailable)?;
        // On a thread of its own, so that a decoder that panics only fails.
        Ok(tokio::task::spawn_blocking(move || redraw(&bytes, format).ok()).await.ok().flatten())
    };
    state.read_heavily(redraw_in_turn).await
}

fn redraw(bytes: &[u8], format: ImageFormat) -> ImageResult<Vec<u8>> {
    let mut limits = Limits::default();
    limits.max_alloc = Some(DECODED_BYTES);
    let mut reader = ImageReader::with_format(Cursor::new(bytes), format);
    reader.limits(limits.clone());
    let mut decoder = reader.into_decoder()?;
    limits.reserve(decoder.total_bytes())?;
    let orientation = decoder.orientation()?;
    let mut picture = DynamicImage::from_decoder(decoder)?;
    if picture.width().max(picture.height()) > SIDE_PIXELS {
        picture = picture.thumbnail(SIDE_PIXELS, SIDE_PIXELS);
    }
    picture.apply_orientation(orientation);
    let mut jpeg = Vec::new();
    JpegEncoder::new_with_quality(&mut jpeg, 82).encode_image(&on_white(picture))?;
    Ok(jpeg)
}

/// A JPEG has no transparency, and a signature is often black on nothing.
fn on_white(picture: DynamicImage) -> RgbImage {
    if !picture.color().has_alpha() {
        return picture.into_rgb8();
    }
    let picture = picture.into_rgba8();
    RgbImage::from_fn(picture.width(), picture.height(), |x, y| {
        let Rgba([red, green, blue, alpha]) = *picture.get_pixel(x, y);
        Rgb([red, green, blue].map(|part| 255 - (u16::from(255 - part) * u16::from(alpha) / 255) as u8))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn png(picture: &DynamicImage) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        picture.write_to(&mut bytes, ImageFormat::Png).unwrap();
        bytes.into_inner()
    }

    #[test]
    fn only_the_pixels_survive() {
        let file = [png(&DynamicImage::new_rgba8(3200, 16)), b"<script>alert(1)</script>".to_vec()].concat();
        let jpeg = redraw(&file, ImageFormat::Png).unwrap();
        assert!(!jpeg.windows(6).any(|bytes| bytes == b"script"));
        let shown = image::load_from_memory_with_format(&jpeg, ImageFormat::Jpeg).unwrap().into_rgb8();
        assert_eq!((shown.dimensions(), shown.get_pixel(0, 0).0), ((1600, 8), [255; 3]));
    }

    #[test]
    fn a_file_that_is_not_what_it_claims_is_refused() {
        let real = png(&DynamicImage::new_rgb8(8, 8));
        assert!(redraw(&real, ImageFormat::Jpeg).is_err());
        assert!(redraw(&real[..40], ImageFormat::Png).is_err());
        assert!(redraw(b"<svg xmlns='http://www.w3.org/2000/svg'/>", ImageFormat::Png).is_err());
    }

    #[test]
    fn a_small_file_that_claims_a_huge_picture_is_refused_before_it_is_decoded() {
        let mut jpeg = redraw(&png(&DynamicImage::new_rgb8(8, 8)), ImageFormat::Png).unwrap();
        let frame = jpeg.windows(2).position(|marker| marker == [0xFF, 0xC0]).unwrap();
        jpeg[frame + 5..frame + 9].copy_from_slice(&[0x3E, 0x80, 0x3E, 0x80]);
        assert!(matches!(redraw(&jpeg, ImageFormat::Jpeg), Err(image::ImageError::Limits(_))));
    }
}
