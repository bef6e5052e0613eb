//! Quantities as people write them.

use std::time::Duration;

/// About 300 years, which any clock can add.
const LONGEST: Duration = Duration::from_secs(10_000_000_000);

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

/// Bytes, from `4096`, `64kB` or `1.5MiB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let size = split(text).and_then(|(number, unit)| Some(number * bytes_in(unit)?));
    (size.filter(|&size| size < u64::MAX as f64).map(|size| size.round() as u64))
        .ok_or_else(|| "write a size such as 4096, 64kB or 1MiB".into())
}

/// Bytes a second, from `100mbit`, `100Mbps`, `12MB/s` or a plain number of bytes.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let amount = text.trim().strip_suffix("/s").unwrap_or(text).trim();
    let bits = ["bits", "bit", "Bit", "bps", "b"].iter().find_map(|unit| amount.strip_suffix(unit));
    let rate = match bits {
        Some(bits) => parse_size(bits).map(|bits| bits / 8),
        None => parse_size(amount),
    };
    match rate {
        Ok(rate @ 10_000..) => Ok(rate),
        Ok(_) => Err("the least rate is 10kB/s; add a unit, as in 100mbit or 12MB/s".into()),
        Err(_) => Err("write a rate such as 100mbit or 12MB/s".into()),
    }
}

/// From `90`, `1.5s`, `10m`, `1h30m` or `30 days`. A plain number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let duration = match split(text) {
        Some((seconds, "")) => Duration::try_from_secs_f64(seconds).ok(),
        // In lower case, so that `10M` is not ten months.
        _ => humantime::parse_duration(&text.trim().to_lowercase()).ok(),
    };
    (duration.filter(|&duration| duration < LONGEST))
        .ok_or_else(|| "write a time such as 90, 45s, 10m, 2h or 30d".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_tell_thousands_from_powers_of_two() {
        let sizes = ["4096", "4KiB", "4.096 kB"].map(parse_size);
        assert_eq!(sizes, [Ok(4096), Ok(4096), Ok(4096)]);
        assert!(parse_size("99999999999TB").is_err());
    }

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
        for text in ["1h30m", " 90 minutes ", "90M", "1.5h", "5400000ms"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(5400)), "{text}");
        }
        for text in ["", "-1", "soon", "99999999999999999999d", "99999999999"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
