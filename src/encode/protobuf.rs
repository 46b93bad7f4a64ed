//! Writes protobuf fields straight into a buffer, since building prost's structs would allocate for each leaf.

use prost::encoding::{WireType, encode_key, encode_varint};

/// Appends protobuf fields to a buffer. In each method, `field` is the field number.
pub(crate) trait Protobuf {
    fn varint(&mut self, field: u32, number: u64);
    fn fixed64(&mut self, field: u32, bits: u64);
    /// Writes the key and the length of a field, whose `length` bytes the caller appends.
    fn field_header(&mut self, field: u32, length: usize);
    fn bytes(&mut self, field: u32, bytes: impl AsRef<[u8]>);
    /// Writes a length-delimited field whose content `body` writes.
    fn nested(&mut self, field: u32, body: impl FnOnce(&mut Self));
}

impl Protobuf for Vec<u8> {
    #[inline]
    fn varint(&mut self, field: u32, number: u64) {
        push_varint(self, u64::from(field << 3));
        push_varint(self, number);
    }

    fn fixed64(&mut self, field: u32, bits: u64) {
        encode_key(field, WireType::SixtyFourBit, self);
        self.extend_from_slice(&bits.to_le_bytes());
    }

    #[inline]
    fn field_header(&mut self, field: u32, length: usize) {
        push_varint(self, u64::from(field << 3 | WireType::LengthDelimited as u32));
        push_varint(self, length as u64);
    }

    #[inline]
    fn bytes(&mut self, field: u32, bytes: impl AsRef<[u8]>) {
        self.field_header(field, bytes.as_ref().len());
        self.extend_from_slice(bytes.as_ref());
    }

    #[inline]
    fn nested(&mut self, field: u32, body: impl FnOnce(&mut Self)) {
        // Most fields are short enough for a one-byte length. The content of a longer one is moved afterwards.
        self.field_header(field, 0);
        let start = self.len();
        body(self);
        match self.len() - start {
            length @ ..0x80 => self[start - 1] = length as u8,
            length => {
                let mut encoded = [0; 10];
                let size = prost::length_delimiter_len(length);
                encode_varint(length as u64, &mut &mut encoded[..]);
                self.resize(start + length + size - 1, 0);
                self.copy_within(start..start + length, start + size - 1);
                self[start - 1..][..size].copy_from_slice(&encoded[..size]);
            }
        }
    }
}

#[inline(always)]
fn push_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}
