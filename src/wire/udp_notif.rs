//! The media types in the header of a UDP-notif datagram.

pub(crate) const JSON: u8 = 1;
pub(crate) const XML: u8 = 2;
pub(crate) const CBOR: u8 = 3;
