//! What a stranger cannot do.

use std::process::Command;

use base64::{Engine, prelude::BASE64_STANDARD};
use cistern_e2e::{Namespace, SYSTEM, repository};
use cistern_harness::{Client, tool};
use serde_json::json;

use crate::control_plane::{etcd_call, etcd_token, range_of, secret};
use crate::{MAIN, manifest, small, together};

#[test]
fn by_default_etcd_and_a_nodes_control_commands_refuse_strangers_and_routers_reach_only_their_own_records() {
    let _cluster = together();
    let namespace = small("defaults");
    let etcd = Namespace::existing(SYSTEM).forward("pod/cistern-etcd-ha-0", 2379);
    let call = |path, token: &str, body| etcd_call(etcd.address, path, token, &body).to_string();
    assert!(call("kv/range", "", range_of(&namespace.name)).contains("user name is empty"));

    let password = secret(&namespace.name, "cistern-credentials", "etcd-password");
    let router = etcd_token(etcd.address, &format!("cistern-{}", namespace.name), &password);
    assert!(call("kv/range", &router, range_of(&namespace.name)).contains("kvs"));
    assert!(call("kv/range", &router, range_of("default")).contains("permission denied"));
    let map = BASE64_STANDARD.encode(format!("/cistern/v1/{}/map", namespace.name));
    assert!(call("kv/put", &router, json!({ "key": map, "value": "" })).contains("permission denied"));

    let node = namespace.forward(&format!("pod/{}", namespace.slot(MAIN, 0).pod), 11211);
    assert!(Client::connect(node.address).ask("cistern reset").starts_with("CLIENT_ERROR"));
    let operator = format!("--as=system:serviceaccount:{SYSTEM}:cistern-operator");
    assert!(
        namespace
            .try_kubectl(&["get", "secret", "cistern-credentials", &operator], "")
            .is_err_and(|error| error.contains("Forbidden"))
    );
}

#[test]
fn a_region_with_tls_and_a_password_serves_only_clients_that_have_both() {
    let _cluster = together();
    let namespace = Namespace::new("secure");
    let folder = tempfile::tempdir().expect("a temporary folder");
    let [key, certificate] = ["tls.key", "tls.crt"].map(|name| folder.path().join(name).display().to_string());
    let mut openssl = Command::new(tool("openssl"));
    openssl.args("req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cistern -days 1".split(' '));
    openssl.args([
        "-addext",
        "subjectAltName=DNS:cistern-node",
        "-addext",
        "basicConstraints=critical,CA:FALSE",
        "-keyout",
        &key,
        "-out",
        &certificate,
    ]);
    assert!(openssl.output().is_ok_and(|output| output.status.success()));
    let files = [("tls.key", &key), ("tls.crt", &certificate), ("ca.crt", &certificate)]
        .map(|(name, path)| format!("--from-file={name}={path}"));
    namespace.kubectl(&[
        "create",
        "secret",
        "generic",
        "secrets",
        "--from-literal=password=sesame",
        &files[0],
        &files[1],
        &files[2],
    ]);

    let region = manifest(
        "Region",
        "west",
        "security: {clientTlsSecret: secrets, passwordSecret: secrets, nodeTlsSecret: secrets}",
    );
    let cluster = manifest("FrontendCluster", "west-a", "region: west, routers: {replicas: 1}");
    namespace.apply(&(region + &cluster + &manifest("Pool", MAIN, "type: Wildcard, cluster: west-a")));
    namespace.await_ready();
    // A resize takes the prefill through TLS, and the operator's commands past it.
    namespace.kubectl(&["scale", "pool", MAIN, "--replicas=2"]);
    namespace.await_ready();

    let router = namespace.forward("service/west-a", 11211);
    let mut python = Command::new(tool("cistern-python"));
    python
        .arg(repository().join("e2e/tests/kind/secure_client.py"))
        .args([&router.address.port().to_string(), &certificate]);
    assert!(python.status().expect("Python starts").success());
    let node = namespace.forward(&format!("pod/{}", namespace.slot(MAIN, 0).pod), 11211);
    assert!(Client::connect(node.address).ask("get key").contains("ERROR"));
    let changed = namespace.try_kubectl(&["apply", "-f-"], &manifest("Region", "west", ""));
    assert!(changed.is_err_and(|error| error.contains("spec.security.nodeTlsSecret")));
}
