//! Reads the fields of protobuf messages without copies. One bad string then spoils only its own value.

use bytes::Buf;
use prost::encoding::{WireType, decode_key, decode_varint};

#[derive(Debug, thiserror::Error)]
#[error("it is not the protobuf that was expected")]
pub(crate) struct Malformed;

#[derive(Clone, Copy)]
pub(crate) enum Field<'a> {
    /// A varint, or the bits of a number of fixed size.
    Number(u64),
    Bytes(&'a [u8]),
}

/// Iterates over the fields of a message, each with its number. The iterator ends after an error.
#[inline]
pub(crate) fn fields(mut message: &[u8]) -> impl Iterator<Item = Result<(u32, Field<'_>), Malformed>> {
    std::iter::from_fn(move || {
        (!message.is_empty()).then(|| {
            next_field(&mut message).ok_or_else(|| {
                message = &[];
                Malformed
            })
        })
    })
}

#[inline(always)]
fn next_field<'a>(message: &mut &'a [u8]) -> Option<(u32, Field<'a>)> {
    // Most fields have a key of one byte, and a length of one byte.
    if let &[key @ 8..0x80, length @ ..0x80, ref rest @ ..] = *message
        && key & 7 == WireType::LengthDelimited as u8
    {
        let bytes;
        (bytes, *message) = rest.split_at_checked(length.into())?;
        return Some((u32::from(key >> 3), Field::Bytes(bytes)));
    }
    any_field(message)
}

/// Returns the varint that `bytes` begins with, and the bytes after it.
#[inline(always)]
pub(crate) fn split_varint(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut number = 0;
    for (index, &byte) in bytes.iter().take(10).enumerate() {
        number |= u64::from(byte & 0x7f) << (7 * index);
        if byte < 0x80 {
            return (index < 9 || byte < 2).then(|| (number, &bytes[index + 1..]));
        }
    }
    None
}

fn any_field<'a>(message: &mut &'a [u8]) -> Option<(u32, Field<'a>)> {
    let (number, wire_type) = match **message {
        [key @ 8..0x80, ..] if key & 7 == WireType::Varint as u8 => {
            message.advance(1);
            (u32::from(key >> 3), WireType::Varint)
        }
        _ => decode_key(message).ok()?,
    };
    let field = match wire_type {
        WireType::Varint => Field::Number(decode_varint(message).ok()?),
        WireType::SixtyFourBit => Field::Number(message.try_get_u64_le().ok()?),
        WireType::ThirtyTwoBit => Field::Number(message.try_get_u32_le().ok()?.into()),
        WireType::LengthDelimited => {
            let length = decode_varint(message).ok()?.try_into().ok()?;
            Field::Bytes(message.split_off(..length)?)
        }
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    Some((number, field))
}

/// Returns the last value of each of the wanted fields. A field that is absent is empty, or 0.
#[inline]
pub(crate) fn read<const B: usize, const N: usize>(
    message: &[u8],
    of_bytes: [u32; B],
    of_numbers: [u32; N],
) -> Result<([&[u8]; B], [u64; N]), Malformed> {
    // An absent field points into the message, since comparing an empty slice at a dangling address is slow with AVX-512.
    let (mut bytes, mut numbers) = ([&message[..0]; B], [0; N]);
    for field in fields(message) {
        match field? {
            (key, Field::Bytes(own)) => of_bytes.iter().position(|&wanted| wanted == key).map(|at| bytes[at] = own),
            (key, Field::Number(own)) => {
                of_numbers.iter().position(|&wanted| wanted == key).map(|at| numbers[at] = own)
            }
        };
    }
    Ok((bytes, numbers))
}

/// Iterates over the values of one repeated field. It ignores errors, so [`read`] must have accepted the message.
pub(crate) fn repeated(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    fields(message).filter_map(move |field| match field {
        Ok((key, Field::Bytes(bytes))) if key == number => Some(bytes),
        _ => None,
    })
}
