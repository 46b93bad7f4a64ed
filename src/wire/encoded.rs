//! A protobuf message that is encoded already.

use bytes::{Buf, BufMut};
use prost::DecodeError;
use prost::encoding::{DecodeContext, WireType, skip_field};

use crate::encode::Payload;

/// Encodes as its payload. Decoding skips every field, so it also stands for a reply whose content does not matter.
#[derive(Debug, Default)]
pub(crate) struct Encoded(pub Payload);

impl prost::Message for Encoded {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        for piece in self.0.pieces() {
            buffer.put_slice(piece);
        }
    }

    fn merge_field(
        &mut self,
        field: u32,
        wire_type: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        skip_field(wire_type, field, buffer, context)
    }

    fn encoded_len(&self) -> usize {
        self.0.len()
    }

    fn clear(&mut self) {
        self.0 = Payload::default();
    }
}
