//! Leases that clients ask for.

use cistern_harness::{Client, Server, eventually};

use crate::rig::{PATIENT, Rule, Site, lease};

/// A lease is filled through another router, unless a delete has come between.
fn fills_cross_routers(first: &mut Client, second: &mut Client, prefix: &str) {
    let (filled, voided) = (format!("{prefix}filled"), format!("{prefix}voided"));
    let token = lease(first, &filled);
    assert_eq!(second.lease_get(&filled).unwrap_err().0, 1);
    eventually("the fill is stored", || (second.lease_set(&filled, token, "v") == "STORED").then_some(()));
    assert_eq!(first.lease_get(&filled).unwrap(), "v");

    let token = lease(first, &voided);
    assert_eq!(second.ask(&format!("delete {voided}")), "NOT_FOUND");
    assert_eq!((first.lease_set(&voided, token, "old"), second.get(&voided)), ("NOT_STORED".into(), None));
}

#[test]
fn leases_work_across_routers_at_a_node_and_in_the_gutter_but_not_from_one_to_the_other() {
    let mut site = Site::with_gutter(1);
    let routers = site.lone_routers::<2>();
    let [mut first, mut second] = routers.each_ref().map(|router| router.client());
    fills_cross_routers(&mut first, &mut second, "node:");
    let from_node = lease(&mut first, "k");

    site.link(&routers[0], "main/0", Rule::Cut);
    let from_gutter = lease(&mut first, "k");
    lease(&mut second, "open-here-too");
    fills_cross_routers(&mut first, &mut second, "gutter:");
    assert_eq!(second.lease_set("k", from_node, "v"), "NOT_STORED");

    site.link(&routers[0], "main/0", Rule::Open);
    site.await_paid(&routers.each_ref());
    assert_eq!(second.lease_set("k", from_gutter, "v"), "NOT_STORED");
}

#[test]
fn the_first_leases_of_a_new_stock_memcached_can_be_filled_and_given_back() {
    for gives_back in [false, true] {
        let node = Server::memcached(&[]);
        let router = Server::standalone_router(&[node.address], &[], &[PATIENT]);
        let mut client = router.client();
        for key in ["a", "b", "c"] {
            let mut token = client.lease_get(key).unwrap_err().0;
            assert!(token > 2, "the token {token} is reserved");
            if gives_back {
                assert_eq!(client.ask(&format!("md {key} C{token}")), "HD");
                token = client.lease_get(key).unwrap_err().0;
            }
            assert_eq!(client.lease_set(key, token, "v"), "STORED");
        }
    }
}
