//! A vector of mostly small numbers.

use serde::{Deserialize, Serialize};

/// Takes for each number as few bytes as the largest needs. Tables with an entry for each node of a release use it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum NarrowVec {
    U8(Box<[u8]>),
    U16(Box<[u16]>),
    U32(Box<[u32]>),
}

impl Default for NarrowVec {
    fn default() -> Self {
        Self::zeros(0)
    }
}

impl NarrowVec {
    pub fn zeros(len: usize) -> Self {
        Self::U8(vec![0; len].into())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::U8(numbers) => numbers.len(),
            Self::U16(numbers) => numbers.len(),
            Self::U32(numbers) => numbers.len(),
        }
    }

    /// Returns the number at `index`, or zero beyond the end.
    #[inline]
    pub fn get(&self, index: usize) -> u32 {
        match self {
            Self::U8(numbers) => numbers.get(index).copied().unwrap_or_default().into(),
            Self::U16(numbers) => numbers.get(index).copied().unwrap_or_default().into(),
            Self::U32(numbers) => numbers.get(index).copied().unwrap_or_default(),
        }
    }

    pub fn set(&mut self, index: usize, number: u32) {
        match self {
            Self::U8(numbers) if number <= u8::MAX.into() => return numbers[index] = number as u8,
            Self::U16(numbers) if number <= u16::MAX.into() => return numbers[index] = number as u16,
            Self::U32(numbers) => return numbers[index] = number,
            Self::U8(numbers) => *self = Self::U16(numbers.iter().map(|&own| own.into()).collect()),
            Self::U16(numbers) => *self = Self::U32(numbers.iter().map(|&own| own.into()).collect()),
        }
        self.set(index, number);
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.len()).map(|index| self.get(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_number_widens_the_vector_and_changes_no_other() {
        let mut numbers = NarrowVec::zeros(4);
        numbers.set(0, 255);
        assert!(matches!(numbers, NarrowVec::U8(_)));
        numbers.set(1, 65_535);
        assert!(matches!(numbers, NarrowVec::U16(_)));
        numbers.set(3, 65_536);
        assert_eq!(Vec::from_iter(numbers.iter()), [255, 65_535, 0, 65_536]);
    }
}
