//! The command line.

use std::process::Command;

use cistern_harness::{Process, Server, binary, free_address};

#[test]
fn bad_flags_are_refused_with_their_cause() {
    let taken = Server::node(&[]);
    let (free, node) = (free_address(), taken.address);
    let cases = [
        (format!("--listen={free}"), "--nodes"),
        (format!("--listen=nonsense --nodes={node}"), "--listen"),
        (format!("--listen={node} --nodes={node}"), "in use"),
        (format!("--listen={free} --nodes=no-port"), "expected HOST:PORT"),
        (format!("--listen={free} --nodes={node},"), "--nodes"),
        (format!("--listen={free} --nodes={node} --gutter={node}"), "listed twice"),
        (format!("--listen={free} --nodes={node} --threads=0"), "--threads"),
        (format!("--listen={free} --nodes={node} --timeout=0s"), "must be above zero"),
        (format!("--listen={free} --nodes={node} --timeout=500000000000y"), "must be at most 24h"),
        (format!("--listen={free} --nodes={node} --deadline=600ms"), "at least twice the time-out (500ms)"),
        (format!("--listen={free} --nodes={node} --unsafe-no-debts"), "unexpected argument"),
        (format!("--listen={free} --nodes={node} --gutter-ttl=10ms"), "at least 1s"),
        (format!("--listen={free} --nodes={node} --tls-cert=tls.crt"), "--tls-key"),
        (format!("--listen={free} --nodes={node} --node-ca=ca.crt"), "--node-cert"),
        (format!("--listen={free} --nodes={node} --password-file=absent"), "cannot read absent"),
        (format!("--listen={free} --nodes={node} --namespace=n"), "cannot be used with"),
        (format!("--listen={free} --nodes={node} --etcd=http://{node}"), "cannot be used with"),
        (format!("--listen={free} --etcd=http://{node} --namespace=n"), "--cluster"),
        (format!("--listen={free} --etcd={node} --namespace=n --cluster=c"), "expected http://HOST:PORT"),
    ];
    for (flags, cause) in cases {
        let mut router = Process::spawn(Command::new(binary("cistern-router")).args(flags.split(' ')));
        assert!(!router.wait().success() && router.log().contains(cause), "{flags} should say {cause:?}");
    }
}
