use cistern_servermap::hash::{routing_hash, slot_of};

/// The values come from the reference xxHash library, and the jump hash as its paper gives it.
#[test]
fn keys_go_to_their_golden_slots() {
    let golden: [(&str, u64, [u32; 5]); 9] = [
        ("a", 0xe6c6_32b6_1e96_4e1f, [1, 1, 1, 14, 350]),
        ("user:1", 0x3b57_7afd_7fed_9501, [1, 1, 1, 69, 198]),
        ("user:2", 0x69a0_366b_760b_5c02, [0, 0, 4, 62, 845]),
        ("photo:31415926535", 0x86be_9cc3_e12f_7ae2, [0, 0, 3, 85, 423]),
        ("a|b", 0xc7ee_863a_b963_2249, [0, 2, 2, 27, 774]),
        ("|#|x", 0x2d06_8005_38d3_94c2, [0, 0, 0, 52, 241]),
        ("user:1|#|name|#|x", 0x3b57_7afd_7fed_9501, [1, 1, 1, 69, 198]),
        ("a|#", 0x90c9_5165_1431_37b6, [0, 0, 0, 27, 512]),
        (&"k".repeat(250), 0xcbe1_7815_4c54_28f3, [1, 1, 1, 70, 70]),
    ];
    for (key, hash, slots) in golden {
        assert_eq!(routing_hash(key.as_bytes()), hash, "{key}");
        assert_eq!([2, 3, 5, 100, 1000].map(|count| slot_of(key.as_bytes(), count)), slots, "{key}");
    }
}

#[test]
fn a_new_slot_takes_an_even_share_and_no_other_key_moves() {
    let mut taken_from = [0; 4];
    for key in (0..20_000).map(|number| format!("key:{number}")) {
        let (before, after) = (slot_of(key.as_bytes(), 4), slot_of(key.as_bytes(), 5));
        assert!(after == before || after == 4, "{key} moved from {before} to {after}");
        taken_from[before as usize] += u32::from(after == 4);
    }
    assert!(taken_from.iter().all(|count| (900..1100).contains(count)), "{taken_from:?}");
}
