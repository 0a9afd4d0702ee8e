//! The filesystem over a simulated volume, with no mount and no threads.

mod cases;
mod model;
