use cistern_harness::{Server, eventually};

#[test]
fn a_frozen_node_fails_over_to_the_gutter_and_returns_with_no_old_value() {
    let (mut node, gutter) = (Server::node(&[]), Server::node(&[]));
    let router = Server::standalone_router(&[node.address], &[gutter.address], &["--threads=2"]);
    let mut client = router.client();
    assert_eq!([client.set("changed", "old"), client.set("kept", "warm")], ["STORED"; 2]);

    node.freeze();
    assert_eq!(client.set("changed", "new"), "STORED");
    eventually("the gutter serves", || (client.set("changed", "new") == "STORED").then(|| client.get("changed"))?);
    assert!(["HD t10", "HD t9"].contains(&&*client.ask("mg changed t")));

    node.thaw();
    assert_eq!(eventually("the node serves again", || client.get("kept")), "warm");
    assert_eq!(client.get("changed"), None);
}
