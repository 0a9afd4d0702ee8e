//! One run of the kernel, on slices of a rack's blocks and of the messages that it has received.

use crate::code::kernel::Program;

/// Something that a rack holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Buffer {
    /// A block, by its place among those that the rack reads.
    Block(usize),
    /// A message, by its number in the plan.
    Message(usize),
}

/// A buffer, and the number of a slice in it. All slices of a plan have one length.
pub(super) type Slice = (Buffer, usize);

pub(super) struct Step {
    pub(super) inputs: Vec<Slice>,
    /// The slices of the result that this step writes. No other step writes them.
    pub(super) outputs: Vec<usize>,
    pub(super) program: Program,
}

/// Runs `steps` to fill `results`, whose slices are numbered through. `fetch` returns a buffer
/// after checking its length.
pub(super) fn run<'a, E>(
    steps: &[Step],
    slice_len: usize,
    fetch: impl Fn(Buffer) -> Result<&'a [u8], E>,
    results: &mut [Vec<u8>],
) -> Result<(), E> {
    let slices = results.iter_mut().flat_map(|result| result.chunks_mut(slice_len.max(1)));
    let mut slices: Vec<&mut [u8]> = slices.collect();
    let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
    for step in steps {
        inputs.clear();
        for &(buffer, slice) in &step.inputs {
            inputs.push(&fetch(buffer)?[slice * slice_len..][..slice_len]);
        }
        if slice_len > 0 {
            outputs.clear();
            outputs.extend(step.outputs.iter().map(|&slice| std::mem::take(&mut slices[slice])));
            step.program.run(&inputs, &mut outputs);
        }
    }
    Ok(())
}
