//! Writes integers eight bytes at a time. `itoa` would need a copy from its own buffer, which costs a call for each
//! number. This takes a fifth or more off the time to encode a table of counters (`docs/performance.md`).

const EIGHT_DIGITS: u64 = 100_000_000;
const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

/// Appends the first `length` bytes of `word`. Copying a fixed size and truncating avoids a call to `memcpy`.
#[inline(always)]
fn push_word(out: &mut Vec<u8>, word: u64, length: usize) {
    let end = out.len() + length;
    out.extend_from_slice(&word.to_le_bytes());
    out.truncate(end);
}

/// Returns the digits of a number below 10^8, one per byte with the first in the lowest. Each step halves all groups of
/// digits at once.
#[inline(always)]
fn digits(number: u64) -> u64 {
    let fours = (number / 10_000) | ((number % 10_000) << 32);
    let hundreds = ((fours * 10_486) >> 20) & 0x7f_0000_007f;
    let twos = hundreds | ((fours - hundreds * 100) << 16);
    let tens = ((twos * 103) >> 10) & 0x000f_000f_000f_000f;
    tens | ((twos - tens * 10) << 8)
}

#[inline(always)]
fn push_without_leading_zeros(out: &mut Vec<u8>, number: u64) {
    let digits = digits(number);
    let zeros = (digits | 1 << 56).trailing_zeros() / 8;
    push_word(out, (digits | ZEROS) >> (zeros * 8), 8 - zeros as usize);
}

/// Appends `number` in decimal.
#[inline(always)]
pub(super) fn push_decimal(out: &mut Vec<u8>, number: u64) {
    if number < EIGHT_DIGITS {
        push_without_leading_zeros(out, number);
    } else if number < EIGHT_DIGITS * EIGHT_DIGITS {
        push_without_leading_zeros(out, number / EIGHT_DIGITS);
        push_word(out, digits(number % EIGHT_DIGITS) | ZEROS, 8);
    } else {
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    }
}

/// Appends `number` as a protobuf varint, whose encoded `length` the caller already knows.
#[inline(always)]
pub(super) fn push_sized_varint(out: &mut Vec<u8>, number: u64, length: usize) {
    if length > 8 {
        return prost::encoding::encode_varint(number, out);
    }
    let halves = (number & 0xfff_ffff) | ((number >> 28) << 32);
    let quarters = (halves & 0x3fff_0000_3fff) | ((halves & 0x0fff_c000_0fff_c000) << 2);
    let sevens = (quarters & 0x007f_007f_007f_007f) | ((quarters & 0x3f80_3f80_3f80_3f80) << 1);
    push_word(out, sevens | (0x0080_8080_8080_8080 >> (64 - 8 * length)), length);
}

#[cfg(test)]
mod tests {
    use prost::encoding::{encode_varint, encoded_len_varint};

    use super::*;

    #[test]
    fn numbers_of_every_length_are_written_as_the_libraries_write_them() {
        let mut random = fastrand::Rng::with_seed(1);
        let edges = (0..20).map(|power| 10_u64.pow(power)).chain((0..64).map(|power| 1 << power));
        let groups = (0..10_000).map(|group| group * 10_001);
        let others = (0..20_000).map(|_| random.u64(..) >> random.u32(..64));
        for number in edges.flat_map(|edge| [edge - 1, edge]).chain([u64::MAX]).chain(groups).chain(others) {
            let mut ours = Vec::new();
            let mut theirs = number.to_string().into_bytes();
            push_decimal(&mut ours, number);
            push_sized_varint(&mut ours, number, encoded_len_varint(number));
            encode_varint(number, &mut theirs);
            assert_eq!(ours, theirs, "{number}");
        }
    }
}
