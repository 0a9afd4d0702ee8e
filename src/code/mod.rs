//! Fields, layouts, the repair planner and the SIMD kernel. Nothing here does I/O.

mod kernel;
mod node_set;
pub mod paper;

pub use kernel::kernel_name;
pub use node_set::NodeSet;
