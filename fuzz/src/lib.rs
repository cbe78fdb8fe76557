//! What must hold of the decoder, whatever its input.

use cistern_protocol::link::{self, Peer};
use cistern_protocol::{Decoder, MAX_KEY, Message, Op, Outcome, Request, Status, encode};

/// Small, so that short inputs pass it.
const ITEM_LIMIT: usize = 400;

/// The input must give the same messages whole as in pieces of `piece` bytes, and each request must cross a link.
pub fn check_decoder(input: &[u8], piece: u8) {
    let whole = decode(input, input.len());
    assert_eq!(whole, decode(input, usize::from(piece) + 1));
    for message in &whole {
        if let Message::Request(request) = message {
            check_request(request);
        }
    }
}

fn decode(input: &[u8], piece: usize) -> Vec<Message<'_>> {
    let (mut decoder, mut messages) = (Decoder::new(ITEM_LIMIT), Vec::new());
    let (mut taken, mut arrived) = (0, 0);
    while arrived < input.len() {
        arrived = input.len().min(arrived + piece);
        while let Some((message, length)) = decoder.next(&input[taken..arrived]) {
            assert!(length > 0 && taken + length <= arrived);
            taken += length;
            match message {
                // A block that is thrown away gives one of these for each piece.
                Message::Reply(reply) if reply.is_empty() => {}
                Message::Close(_) => return [messages, vec![message]].concat(),
                _ => messages.push(message),
            }
        }
    }
    messages
}

fn check_request(request: &Request<'_>) {
    assert!((1..=MAX_KEY).contains(&request.key.len()));
    for status in [Status::Done, Status::Miss, Status::NotStored, Status::Exists] {
        encode::reply(&mut Vec::new(), request, &Outcome::from(status), &b"v"[..]);
    }
    if matches!(request.op, Op::Oversized { .. }) {
        return;
    }
    let (mut node, mut wire) = (Decoder::new(ITEM_LIMIT), Vec::new());
    node.next(b"cistern hello 1 1 1\r\n");
    link::write_request(&mut wire, Peer::Cistern, &request.key, &request.op, request.value).unwrap();
    let Some((Message::Request(arrived), length)) = node.next(&wire) else { panic!("{}", wire.escape_ascii()) };
    let mut op = request.op;
    // A router always asks for a counter's value.
    if let Op::Count(count) = &mut op {
        count.fields = count.fields.with(cistern_protocol::Fields::VALUE);
    }
    assert_eq!((&arrived.key, arrived.op, arrived.value, length), (&request.key, op, request.value, wire.len()));
}
