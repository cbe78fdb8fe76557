//! The text and meta commands, from a client or from a router.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [piece, input @ ..] = data {
        let start: &[u8] = if piece % 4 == 0 { b"cistern hello 1 1 1\r\n" } else { b"\n" };
        cistern_fuzz::check_decoder(&[start, input].concat(), piece / 4);
    }
});
