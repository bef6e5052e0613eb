//! Shows how far a transfer has come: a bar on a terminal, and plain lines elsewhere.

use std::time::{Duration, Instant};

use indicatif::{DecimalBytes, ProgressBar, ProgressStyle};
use serde::{Deserialize, Serialize};

use crate::logging;
use crate::stderr::{self, BARS};

pub const REFRESH: Duration = Duration::from_millis(200);
const LINE_INTERVAL: Duration = Duration::from_secs(2);
const BAR: &str = "{msg} [{wide_bar}] {decimal_bytes} of {decimal_total_bytes}, \
                   {decimal_bytes_per_sec}, {eta} left";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub activity: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

pub enum Display {
    Bar(ProgressBar),
    Lines { shown: Progress, at: Instant },
}

impl Default for Display {
    fn default() -> Self {
        match !BARS.is_hidden() && !logging::is_json() {
            true => Self::Bar(BARS.add(ProgressBar::new(0))),
            false => Self::Lines { shown: Progress::default(), at: Instant::now() },
        }
    }
}

impl Display {
    pub fn show(&mut self, progress: Progress) {
        let Progress { activity, done_bytes, total_bytes } = &progress;
        match self {
            Self::Bar(bar) => {
                let template = if *total_bytes > 0 { BAR } else { "{spinner} {msg}" };
                if let Ok(style) = ProgressStyle::with_template(template) {
                    bar.set_style(style.progress_chars("=> "));
                }
                if bar.position() == 0 {
                    // Time spent scanning and waiting says nothing of the rate.
                    bar.reset_eta();
                }
                bar.set_length(*total_bytes);
                bar.set_position(*done_bytes);
                bar.set_message(activity.clone());
            }
            Self::Lines { shown, at } => {
                let is_new_activity = shown.activity != *activity;
                if is_new_activity || (*shown != progress && at.elapsed() >= LINE_INTERVAL) {
                    let (done, total) = (DecimalBytes(*done_bytes), DecimalBytes(*total_bytes));
                    match total_bytes {
                        _ if logging::is_json() => {
                            tracing::info!(done_bytes, total_bytes, "{activity}");
                        }
                        0 => stderr::line(activity),
                        _ => stderr::line(&format!("{activity}: {done} of {total}")),
                    }
                    (*shown, *at) = (progress, Instant::now());
                }
            }
        }
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        if let Self::Bar(bar) = self {
            bar.finish_and_clear();
            BARS.remove(bar);
        }
    }
}
