//! Tells systemd how a long-running verb is doing. Outside a unit, none of this has any effect.

use sd_notify::NotifyState;

use super::logging;

/// Says that start-up is over. From now on, [`alive`] must be called every few seconds.
pub(super) fn ready(status: &str) {
    logging::show_time();
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// Sets the line that `systemctl status` shows.
pub(super) fn status(status: &str) {
    notify(&[NotifyState::Status(status)]);
}

/// Feeds the watchdog.
pub(super) fn alive() {
    notify(&[NotifyState::Watchdog]);
}

pub(super) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(cause) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {cause}");
    }
}
