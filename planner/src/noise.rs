//! Comparing and showing costs despite floating-point rounding.

/// Whether cost `a` is less than `b` by more than rounding noise.
pub(crate) fn is_below(a: f64, b: f64) -> bool {
    a < b - 1e-12 * b.abs()
}

/// Drops the noise beyond eleven significant digits.
pub(crate) fn tidy(value: f64) -> f64 {
    if value.fract() == 0.0 {
        value + 0.0
    } else {
        format!("{value:.10e}").parse().unwrap_or(value)
    }
}

/// Whether `a` is more than `b` by more than [`tidy`] could have added.
pub(crate) fn exceeds(a: f64, b: f64) -> bool {
    a > b + 1e-10 * b.abs()
}
