// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The log on standard error, kept quiet while something fails again and again.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

/// Strangers choose their addresses, so what they can add to memory and the log is bounded.
const MOST_COMPLAINTS: usize = 256;
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

pub fn line(message: &str) {
    if cfg!(test) {
        // The test harness holds back only what is printed so.
        return eprintln!("{message}");
    }
    ficus_common::text::tell("ficus-graftd", message);
}

/// The failures that have been logged, by subject and cause.
#[derive(Default)]
pub struct Complaints(Mutex<HashMap<(String, String), Instant>>);

impl Complaints {
    /// Logs a failure unless that has been done since `subject` last succeeded.
    pub fn note(&self, subject: &str, outcome: Result<()>) {
        if let Some(message) = self.news(subject, outcome) {
            line(&message);
        }
    }

    fn news(&self, subject: &str, outcome: Result<()>) -> Option<String> {
        let mut logged = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let Err(error) = outcome else {
            logged.retain(|(about, _), _| about != subject);
            return None;
        };
        logged.retain(|_, when| when.elapsed() < REPEAT_AFTER);
        let complaint = (subject.to_owned(), format!("{error:#}"));
        if logged.len() >= MOST_COMPLAINTS || logged.contains_key(&complaint) {
            return None;
        }
        logged.insert(complaint, Instant::now());
        Some(format!("{subject}: {error:#}"))
    }
}

#[cfg(test)]
mod tests {
    use anyhow::anyhow;

    use super::*;

    #[test]
    fn each_cause_is_logged_once_until_a_success() {
        let complaints = Complaints::default();
        let logged = |cause: &'static str| complaints.news("usb", Err(anyhow!(cause))).is_some();
        assert_eq!(["gone", "gone", "empty", "gone"].map(logged), [true, false, true, false]);
        complaints.note("usb", Ok(()));
        assert!(logged("gone"));
    }

    #[test]
    fn many_subjects_cannot_fill_the_log() {
        let complaints = Complaints::default();
        let news = (0..1000).filter_map(|n| complaints.news(&n.to_string(), Err(anyhow!("no"))));
        assert_eq!(news.count(), MOST_COMPLAINTS);
    }
}
