//! Checks of the simulation itself. `make sim` runs it.
#![cfg(debug_assertions)]

mod etcd;

use cistern_sim::{Options, run};

#[test]
fn a_seed_always_gives_the_same_digest_and_another_seed_does_not() {
    let digest = |seed| run(seed, Options::default()).digest;
    let first = digest(7);
    assert_eq!(std::thread::spawn(move || digest(7)).join().unwrap(), first);
    assert_ne!(digest(8), first);
    assert_eq!(digest(7), first);
}
