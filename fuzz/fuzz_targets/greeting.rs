//! The answers to a hello and to a probe. Whatever is read must survive being written again.
#![no_main]

use cistern_protocol::link::{Greeting, Probe};

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    if let Some(greeting) = Greeting::parse(line) {
        assert_eq!(Greeting::parse(greeting.to_string().as_bytes()), Some(greeting));
    }
    if let Some(probe) = Probe::parse(line) {
        assert_eq!(Probe::parse(probe.to_string().as_bytes()), Some(probe));
    }
});
