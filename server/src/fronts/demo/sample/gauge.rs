//! Draws a pressure gauge, to stand for an operator's photo of one.

use std::f64::consts::PI;

use image::codecs::jpeg::JpegEncoder;
use image::{ImageResult, Rgb, RgbImage};

const FULL_SCALE_KPA: f64 = 5000.0;
/// From the first mark to the last, in radians.
const SWEEP: f64 = 1.5 * PI;

pub fn photo(pressure_kpa: f64) -> ImageResult<Vec<u8>> {
    let needle = (pressure_kpa / FULL_SCALE_KPA - 0.5) * SWEEP;
    let picture = RgbImage::from_fn(400, 300, |x, y| {
        let (right, up) = (f64::from(x) - 200.0, 150.0 - f64::from(y));
        let (radius, angle) = (right.hypot(up), right.atan2(up));
        let step = SWEEP / 10.0;
        let is_on_a_mark =
            angle.abs() < SWEEP / 2.0 + 0.02 && (angle - (angle / step).round() * step).abs() * radius < 1.5;
        let is_on_the_needle =
            (angle - needle).cos() > 0.0 && ((angle - needle).sin() * radius).abs() < 3.5 - radius / 40.0;
        Rgb(match radius {
            ..9.0 => [40, 40, 40],
            _ if radius < 104.0 && is_on_the_needle => [180, 30, 30],
            _ if (100.0..118.0).contains(&radius) && is_on_a_mark => [30, 30, 30],
            9.0..124.0 => [244, 242, 232],
            124.0..138.0 => [165, 170, 176],
            _ => [62, 84, 92],
        })
    });
    let mut jpeg = Vec::new();
    JpegEncoder::new_with_quality(&mut jpeg, 85).encode_image(&picture).map(|()| jpeg)
}
