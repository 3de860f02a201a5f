//! Plant readings of about 270 bytes, whose values vary as real ones do.

use fieldpass_tests::Seeded;
use serde_json::json;

pub fn reading(random: &mut Seeded) -> String {
    let mut between = |low: f64, high: f64| {
        (low * 100.0 + random.below(((high - low) * 100.0) as usize) as f64).round() / 100.0
    };
    let pressure = between(90.0, 115.0);
    let temperature = between(30.0, 42.0);
    let methane = between(50.0, 68.0);
    let flow = between(200.0, 900.0);
    let ph = between(6.5, 8.0);
    let notes = [
        "Normal running, nothing to report",
        "Slight foam on the inspection glass",
        "Stirrer is louder than it was before",
    ];
    json!({
        "meter": format!("digester-{:02}", random.below(24)),
        "shift": (["morning", "afternoon", "night"][random.below(3)]),
        "pressure_kpa": pressure,
        "temperature_c": temperature,
        "methane_percent": methane,
        "flow_m3_per_hour": flow,
        "ph": ph,
        "h2s_ppm": random.below(400),
        "running_hours": 10_000 + random.below(9000),
        "flare_lit": random.chance(10),
        "valves_checked": true,
        "note": notes[random.below(3)],
    })
    .to_string()
}
