//! A node's replies, as a router reads them. The start of an input must never say what the whole does not.
#![no_main]

use cistern_protocol::View;
use cistern_protocol::link::{Expect, Shape, parse_reply};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [cut, input @ ..] = data else { return };
    let emulated = [View::Plain, View::Meta, View::Lease].map(Expect::Emulated);
    let item = |touched| Shape::Item { touched, leases: touched, ttl: 1 };
    let classic = [Shape::Line, Shape::Oversized, item(false), item(true)].map(Expect::Classic);
    for expect in [Expect::Item, Expect::Counter, Expect::Oversized].into_iter().chain(emulated).chain(classic) {
        let whole = parse_reply(input, expect);
        let start = parse_reply(&input[..input.len() * usize::from(*cut) / 255], expect);
        assert!(start == Ok(None) || start == whole);
        if let Ok(Some(reply)) = &whole {
            assert_eq!(parse_reply(&input[..reply.length], expect), whole);
            assert_eq!(parse_reply(&input[..reply.length - 1], expect), Ok(None));
        }
    }
});
