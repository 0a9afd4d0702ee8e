//! Covers the moments in which an operation holds spans that the namespace does not show: a reader
//! between finding an extent and reading it, and a writer between appending and mapping.
//!
//! Pins name no stripe. Whoever wants to settle or free stripes waits out all pins that exist at
//! that moment, and new operations never wait for it.

use std::convert::Infallible;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;

/// While this lives, no stripe is settled or freed on the strength of anything that happened later.
pub(super) struct Pin {
    _generation: Sender<Infallible>,
}

/// Each generation of pins is the senders of a channel, which closes when the last is dropped.
pub(super) struct Pins {
    current: Mutex<Sender<Infallible>>,
    closed: Mutex<Receiver<Infallible>>,
}

impl Pins {
    pub fn new() -> Pins {
        let (current, closed) = crossbeam_channel::bounded(0);
        Pins { current: Mutex::new(current), closed: Mutex::new(closed) }
    }

    pub fn pin(&self) -> Pin {
        Pin { _generation: self.current.lock().clone() }
    }

    /// Returns once every pin taken before the call is gone. The caller must hold none.
    pub fn wait_for_earlier(&self) {
        let mut closed = self.closed.lock();
        let (next, next_closed) = crossbeam_channel::bounded(0);
        *self.current.lock() = next;
        let Err(_all_dropped) = closed.recv();
        *closed = next_closed;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn waits_for_earlier_pins_but_not_for_later_ones() {
        let pins = Pins::new();
        let (earlier, (done, waited)) = (pins.pin(), crossbeam_channel::bounded(1));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                pins.wait_for_earlier();
                done.send(()).unwrap();
            });
            while pins.current.lock().same_channel(&earlier._generation) {
                std::thread::sleep(Duration::from_millis(1));
            }
            let _later = pins.pin();
            assert!(waited.recv_timeout(Duration::from_millis(20)).is_err());
            drop(earlier);
            waited.recv_timeout(Duration::from_secs(60)).unwrap();
        });
    }
}
