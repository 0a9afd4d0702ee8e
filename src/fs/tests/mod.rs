//! The filesystem over a simulated volume, with no mount.

mod cases;
mod model;
mod salvage;
