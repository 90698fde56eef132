//! Which failures are worth another attempt, and how long to pause before it.

use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use indicatif::HumanDuration;
use reqwest::header::HeaderMap;

use crate::progress::Progress;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// The longest wait that a server may ask for: twice the window of the hub's rate limits.
const LONGEST_REQUESTED_WAIT: Duration = Duration::from_secs(600);

/// A failure that says nothing about the model, and may pass.
#[derive(Debug, thiserror::Error)]
#[error("cannot reach the hub: {reason}")]
pub(super) struct HubUnreachable {
    reason: String,
    /// How long the server has asked us to wait before the next request.
    requested_wait: Option<Duration>,
}

impl HubUnreachable {
    pub(super) fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), requested_wait: None }
    }

    pub(super) fn caused_by(error: impl Into<anyhow::Error>) -> Self {
        Self::new(error.into().root_cause().to_string())
    }

    /// The failure for a reply such as 429 or 503, whose headers may say when to come back.
    pub(super) fn busy(reason: String, headers: &HeaderMap) -> Self {
        Self { reason, requested_wait: requested_wait(headers) }
    }
}

/// Pauses that double from one failure to the next, until they add up to a limit.
pub(super) struct Backoff {
    time_left: Duration,
    next_pause: Duration,
}

impl Backoff {
    pub(super) fn new(retry_time: Duration) -> Self {
        Self { time_left: retry_time, next_pause: FIRST_PAUSE }
    }

    /// Pauses if another attempt is worthwhile after `error`, and otherwise returns the error.
    pub(super) fn pause_after(&mut self, error: anyhow::Error) -> Result<()> {
        let Some(failure) = error.downcast_ref::<HubUnreachable>() else { return Err(error) };
        let requested = failure.requested_wait.unwrap_or_default();
        if requested > LONGEST_REQUESTED_WAIT {
            bail!("{failure}; it asks to try again in {}", HumanDuration(requested));
        }
        if self.time_left.is_zero() {
            return Err(error);
        }
        // Only our own pause counts towards the limit, so we wait out a rate limit in full.
        let own_pause = self.next_pause.min(self.time_left);
        self.time_left -= own_pause;
        self.next_pause = LONGEST_PAUSE.min(2 * self.next_pause);

        if requested > LONGEST_PAUSE {
            tracing::warn!("{failure}; waiting {}, as it asks", HumanDuration(requested));
        }
        let _status_line = Progress::status(&format!("{failure}; trying again"));
        thread::sleep(own_pause.max(requested));
        Ok(())
    }
}

/// Repeats `attempt` for as long as it fails with [`HubUnreachable`] and `retry_time` lasts.
pub(super) fn retry<T>(retry_time: Duration, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let mut backoff = Backoff::new(retry_time);
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) => backoff.pause_after(error)?,
        }
    }
}

/// Reads `Retry-After`, which holds seconds or a date, or else the hub's `RateLimit`.
fn requested_wait(headers: &HeaderMap) -> Option<Duration> {
    let header = |name: &str| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(header(name)?).ok();
    let seconds = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| Duration::from_secs(text.parse().unwrap_or(u32::MAX).into()))
    };
    // The wait until a date is measured on the server's clock, since ours may be off.
    let until_date = || {
        let now = date("date").unwrap_or_else(SystemTime::now);
        date("retry-after")?.duration_since(now).ok()
    };
    // In `"resolvers";r=0;t=55`, no request remains and the window ends in 55 seconds.
    let until_next_window = || {
        let mut fields = header("ratelimit")?.split([';', ',']).map(str::trim);
        fields.find(|&field| field == "r=0")?;
        seconds(fields.next()?.strip_prefix("t=")?)
    };
    header("retry-after").and_then(seconds).or_else(until_date).or_else(until_next_window)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_read_in_each_form_that_servers_use() {
        let now = ("date", "Sun, 06 Nov 1994 08:49:37 GMT");
        for (header, expected) in [
            (("retry-after", "120"), Some(120)),
            (("retry-after", "99999999999999999999999"), Some(u32::MAX.into())),
            (("retry-after", "Sun, 06 Nov 1994 08:50:07 GMT"), Some(30)),
            (("retry-after", "Sun, 06 Nov 1994 08:00:00 GMT"), None),
            (("retry-after", "-1"), None),
            (("retry-after", ""), None),
            (("ratelimit", "\"resolvers\";r=0;t=55"), Some(55)),
            (("ratelimit", "\"resolvers\";r=7;t=55"), None),
        ] {
            let headers =
                [now, header].map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let wait = requested_wait(&HeaderMap::from_iter(headers));
            assert_eq!(wait.map(|wait| wait.as_secs()), expected, "{header:?}");
        }
    }
}
