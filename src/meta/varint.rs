//! The variable-length numbers and byte strings of which records are built.
//!
//! Reading never allocates and never trusts a length: strings are borrowed from the input.

use super::Error;

pub(super) fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// Writes `value` as its signed distance from `base`, so that near values take one byte.
pub(super) fn put_relative(out: &mut Vec<u8>, base: u64, value: u64) {
    let distance = value.wrapping_sub(base) as i64;
    put(out, ((distance << 1) ^ (distance >> 63)) as u64);
}

pub(super) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// The part of a record that is still to be read.
pub(super) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> Result<u8, Error> {
        self.0.split_off_first().copied().ok_or(Error::Malformed("a record ends early"))
    }

    /// A number, which must fit the type that the caller wants.
    pub fn number<T: TryFrom<u64>>(&mut self) -> Result<T, Error> {
        let too_large = || Error::Malformed("a number is too large");
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if shift == 63 && byte > 1 {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(value).map_err(|_| too_large());
            }
        }
        Err(too_large())
    }

    pub fn relative(&mut self, base: u64) -> Result<u64, Error> {
        let folded: u64 = self.number()?;
        Ok(base.wrapping_add((folded >> 1) ^ (folded & 1).wrapping_neg()))
    }

    pub fn bytes(&mut self) -> Result<&'a [u8], Error> {
        let len: usize = self.number()?;
        self.0.split_off(..len).ok_or(Error::Malformed("a string runs past its record"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extremes_survive() {
        let values = [0, 1, 127, 128, u64::from(u32::MAX), 1 << 63, u64::MAX];
        for (base, value) in values.into_iter().flat_map(|base| values.map(|value| (base, value))) {
            let mut out = Vec::new();
            put(&mut out, value);
            put_relative(&mut out, base, value);
            let mut input = Input(&out);
            assert_eq!(input.number::<u64>().unwrap(), value);
            assert_eq!(input.relative(base).unwrap(), value);
            assert!(input.is_empty());
        }
    }

    #[test]
    fn overflow_is_refused() {
        assert!(Input(&[0xff; 10]).number::<u64>().is_err());
        assert!(Input(&[0x80, 0x02]).number::<u8>().is_err());
        assert!(Input(&[0xff, 0xff, 0xff, 0xff, 0x0f, 1]).bytes().is_err());
    }
}
