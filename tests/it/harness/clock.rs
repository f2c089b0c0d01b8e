//! Waiting: for a condition, or for a place in a quota window.

use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// How long anything may take before it counts as hung. No test asserts speed.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(40);

/// Repeats `probe` until it gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + HANG_TIMEOUT;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap()
}

/// The time left in the current UTC-aligned window of this length.
pub fn left_in(window: Duration) -> Duration {
    let elapsed_nanos = since_epoch().as_nanos() % window.as_nanos();
    window - Duration::from_nanos(elapsed_nanos.try_into().unwrap())
}

/// Lets the current window end if less than `room` of it is left.
pub fn wait_for_room_in_window(window: Duration, room: Duration) {
    let left = left_in(window);
    if left < room {
        sleep(left);
    }
}
