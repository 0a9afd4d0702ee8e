//! Tests of the repairer on a simulated disk.
