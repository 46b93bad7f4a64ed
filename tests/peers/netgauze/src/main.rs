//! Prints each UDP-notif message as NetGauze's crates reassemble and decode it, one a line.

use std::error::Error;
use std::net::UdpSocket;

use bytes::BytesMut;
use netgauze_udp_notif_pkt::codec::UdpPacketCodec;
use netgauze_udp_notif_pkt::decoded::UdpNotifPacketDecoded;
use serde_json::json;
use tokio_util::codec::Decoder;

fn main() -> Result<(), Box<dyn Error>> {
    let socket = UdpSocket::bind(std::env::args().nth(1).ok_or("give an address")?)?;
    let (mut codec, mut datagram) = (UdpPacketCodec::default(), [0; 1 << 16]);
    loop {
        let length = socket.recv(&mut datagram)?;
        let Some(packet) = codec.decode(&mut BytesMut::from(&datagram[..length]))? else { continue };
        let text = String::from_utf8(packet.payload().to_vec())?;
        // The crates decode no XML.
        let decoded = UdpNotifPacketDecoded::try_from(&packet).ok();
        println!("{}", json!({"decoded": decoded, "text": text, "id": packet.message_id()}));
    }
}
