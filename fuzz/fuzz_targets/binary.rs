//! The binary protocol.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    if let [piece, input @ ..] = data {
        cistern_fuzz::check_decoder(&[&[0x80], input].concat(), *piece);
    }
});
