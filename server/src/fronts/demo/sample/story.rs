//! What happens in the sample's two weeks.
//!
//! Each shift reads three machines. North's feed pump slowly loses pressure until its seal is reported, and one of its
//! boiler readings lacks a digit. South's compressor is off for three days.

use fieldpass_protocol::encoding::Digest;
use fieldpass_protocol::time::{DAY, HOUR, MINUTE, Timestamp};
use serde_json::{Value, json};

use crate::base::time_zones::Zone;

pub const PHOTO: &str = "gauge.jpg";
const DAYS: u32 = 14;
const SHIFT_HOURS: [u32; 3] = [6, 14, 22];
/// Each with its usual pressure and temperature.
const ASSETS: [(&str, f64, f64); 3] =
    [("boiler", 1850.0, 208.0), ("feed_pump", 2900.0, 104.0), ("compressor", 760.0, 68.0)];

pub struct SamplePlant {
    pub id: &'static str,
    pub time_zone: &'static str,
    /// Each operator, with the phone that they use.
    crew: &'static [(&'static str, &'static str)],
    /// Each is how many days ago, the hazard, its severity and its description.
    hazards: &'static [(u32, &'static str, &'static str, &'static str)],
    place: (f64, f64),
}

pub const PLANTS: [SamplePlant; 2] = [
    SamplePlant {
        id: "north",
        time_zone: "Asia/Kuala_Lumpur",
        crew: &[
            ("op1.north@example.com", "Boiler house phone"),
            ("op2.north@example.com", "Pump room phone"),
        ],
        hazards: &[
            (11, "fall", "low", "The light over the ash pit stairs is out."),
            (7, "leak", "medium", "A few drops a minute under the feed pump's seal."),
            (5, "electrical", "low", "The cover of the workshop's socket is cracked."),
            (1, "leak", "high", "The feed pump's seal has failed. Hot water on the floor. Area taped off."),
        ],
        place: (5.41, 100.39),
    },
    SamplePlant {
        id: "south",
        time_zone: "Asia/Kuching",
        crew: &[("op1.south@example.com", "Control room phone")],
        hazards: &[
            (9, "other", "medium", "The compressor's belt guard rattles. Stopped it for repair."),
            (3, "fall", "medium", "A handrail on the tank walkway is loose."),
        ],
        place: (1.56, 110.41),
    },
];

pub struct SampleCapture {
    pub plant: &'static str,
    pub operator: &'static str,
    pub phone: &'static str,
    pub at: Timestamp,
    pub form: &'static str,
    pub values: Value,
    /// The true pressure, if the operator took a photo of the gauge.
    pub gauge_shows: Option<f64>,
}

/// From -1 to 1, and the same for the same words.
fn noise(words: &str) -> f64 {
    let [first, second] = Digest::of(words.as_bytes()).prefix();
    (f64::from(first) + f64::from(second)) / 255.0 - 1.0
}

impl SamplePlant {
    pub fn captures(&self, zone: &Zone, now: Timestamp) -> Vec<SampleCapture> {
        let mut all = Vec::new();
        for days_ago in 0..DAYS {
            let midnight = zone.start_of(zone.day_of(now - DAY * days_ago));
            let crew = self.crew.iter().cycle().skip(days_ago as usize);
            for (hour, &(operator, phone)) in SHIFT_HOURS.into_iter().zip(crew) {
                let start = midnight
                    + HOUR * hour
                    + MINUTE.mul_f64(20.0 + 15.0 * noise(&format!("{phone} {days_ago} {hour}")));
                let capture = |minutes, form, values, gauge_shows| SampleCapture {
                    plant: self.id,
                    at: start + MINUTE * minutes,
                    operator,
                    phone,
                    form,
                    values,
                    gauge_shows,
                };
                for (minutes, asset) in [0, 7, 16].into_iter().zip(ASSETS) {
                    all.extend(
                        self.reading(asset, days_ago, hour)
                            .map(|(values, shows)| capture(minutes, "reading", values, shows)),
                    );
                }
                for (_, hazard, severity, description) in
                    self.hazards.iter().filter(|hazard| (hazard.0, hour) == (days_ago, 14))
                {
                    let location =
                        json!({ "latitude": self.place.0, "longitude": self.place.1, "accuracy_m": 9 });
                    let values = json!({ "hazard": hazard, "severity": severity, "description": description, "location": location });
                    all.push(capture(11, "hazard", values, None));
                }
            }
        }
        all.retain(|capture| capture.at < now);
        all
    }

    fn reading(
        &self,
        (asset, usual_kpa, usual_c): (&str, f64, f64),
        days_ago: u32,
        hour: u32,
    ) -> Option<(Value, Option<f64>)> {
        let noise_in = |what: &str| noise(&format!("{} {asset} {days_ago} {hour} {what}", self.id));
        let load = match (self.id, asset, days_ago) {
            ("south", "compressor", 6..=8) => return None,
            ("north", "feed_pump", 1..=8) => 1.0 - (f64::from(9 - days_ago) + f64::from(hour) / 24.0) * 0.018,
            ("south", ..) => 0.97,
            _ => 1.0,
        } + if hour == 14 { 0.015 } else { 0.0 };
        let pressure = (usual_kpa * (load + 0.025 * noise_in("pressure")) / 10.0).round() as u32 * 10;
        let temperature = (usual_c * (1.0 + 0.03 * noise_in("temperature")) * 10.0).round() / 10.0;
        let is_mistyped = (self.id, asset, days_ago, hour) == ("north", "boiler", 3, 22);
        let has_photo = is_mistyped || (asset, days_ago, hour) == ("feed_pump", 1, 14);
        let note = match (self.id, asset, days_ago, hour) {
            ("north", "feed_pump", 4, 6) => Some("Lower again than yesterday."),
            ("south", "compressor", 5, 6) => Some("Back in service with a new belt."),
            _ => None,
        };
        let mut values = json!({
            "asset": asset,
            "pressure_kpa": if is_mistyped { pressure / 10 } else { pressure },
            "temperature_c": temperature,
            "notes": note,
            "gauge": has_photo.then_some(PHOTO),
        });
        values.as_object_mut()?.retain(|_, value| !value.is_null());
        Some((values, has_photo.then_some(pressure.into())))
    }
}
