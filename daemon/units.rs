//! Quantities as people write them.

use std::time::Duration;

/// Splits `"1.5 MB"` into its number and its unit.
fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim()))
}

fn bytes_in(unit: &str) -> Option<f64> {
    let unit = unit.to_ascii_lowercase();
    let prefix = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = prefix.strip_suffix('i').map_or((prefix, 1000f64), |p| (p, 1024.0));
    Some(base.powi(["", "k", "m", "g", "t"].iter().position(|&known| known == prefix)? as i32))
}

/// Bytes a second, from `100mbit`, `100Mbps`, `12MB/s` or a plain number of bytes.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let rate = split(text).and_then(|(number, unit)| {
        let unit = unit.strip_suffix("/s").unwrap_or(unit);
        let in_bits = ["bit", "Bit", "bps", "b"].iter().find_map(|bits| unit.strip_suffix(bits));
        Some(
            number
                * in_bits.map_or_else(|| bytes_in(unit), |prefix| Some(bytes_in(prefix)? / 8.0))?,
        )
    });
    match rate {
        Some(rate) if rate >= 10_000.0 => Ok(rate as u64),
        Some(_) => Err("the least rate is 10kB/s; add a unit, as in 100mbit or 12MB/s".into()),
        None => Err("write a rate such as 100mbit or 12MB/s".into()),
    }
}

/// From `90`, `1.5s`, `10m`, `2h` or `30d`. A plain number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = split(text).and_then(|(number, unit)| match unit {
        "ms" => Some(number / 1000.0),
        "" | "s" => Some(number),
        "m" | "min" => Some(number * 60.0),
        "h" => Some(number * 3600.0),
        "d" => Some(number * 86_400.0),
        _ => None,
    });
    (seconds.filter(|&seconds| seconds < 1e10).map(Duration::from_secs_f64))
        .ok_or_else(|| "write a time such as 90, 45s, 10m, 2h or 30d".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_tell_bits_from_bytes() {
        for text in ["100mbit", "100 Mbit/s", "100Mbps", "12.5MB/s", "12500000", "12500k"] {
            assert_eq!(parse_rate(text), Ok(12_500_000), "{text}");
        }
        assert_eq!(parse_rate("2MiB"), Ok(2 << 20));
        for text in ["", "fast", "-1mbit", "100", "1e9", "5 furlongs"] {
            assert!(parse_rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_default_to_seconds() {
        assert_eq!(parse_duration("90"), parse_duration("1.5m"));
        assert_eq!(parse_duration("30d"), Ok(Duration::from_secs(2_592_000)));
        assert!(parse_duration("99999999999999999999d").is_err());
    }
}
