//! Invalidation from a real MariaDB in the cluster. Its image is made from this machine's own MariaDB.

use std::path::PathBuf;
use std::process::Command;

use cistern_crds::Region;
use cistern_e2e::{Namespace, repository};
use cistern_harness::tool;

use crate::plugin::plugin;
use crate::{manifest, small, together};

/// Makes an image of this machine's own programs, loads it into the cluster, and returns its name.
pub fn load_image(name: &str, contents: impl IntoIterator<Item = PathBuf>) -> String {
    let built = Command::new(repository().join("scripts/image")).arg(name).args(contents).output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let image = String::from_utf8(built.stdout).expect("a name").trim().to_owned();
    let loaded = Command::new(repository().join("e2e/kind/cluster")).args(["load", &image]).status();
    assert!(loaded.is_ok_and(|status| status.success()));
    image
}

/// On `machine`, if one is given.
pub fn start_database(namespace: &Namespace, machine: Option<&str>) {
    let (machine, image) =
        (machine.unwrap_or_default(), load_image("cistern-mariadb", ["mariadbd", "mariadb"].map(tool)));
    let server = "mariadbd, --no-defaults, --datadir=/data, --tmpdir=/data, --socket=/data/socket, --skip-grant-tables, --skip-name-resolve, \
                  --server-id=1, --log-bin=binlog, --binlog-format=ROW, --binlog-row-metadata=FULL, --innodb-log-file-size=16M";
    namespace.apply(&format!(
        "apiVersion: v1
kind: Pod
metadata: {{name: database, labels: {{app: database}}}}
spec:
  nodeName: '{machine}'
  terminationGracePeriodSeconds: 0
  securityContext: {{runAsNonRoot: true, seccompProfile: {{type: RuntimeDefault}}}}
  volumes: [{{name: data, emptyDir: {{medium: Memory}}}}]
  containers:
    - name: main
      image: '{image}'
      command: [{server}]
      volumeMounts: [{{name: data, mountPath: /data}}]
      securityContext: {{allowPrivilegeEscalation: false, capabilities: {{drop: [ALL]}}}}
---
{{apiVersion: v1, kind: Service, metadata: {{name: database}}, spec: {{selector: {{app: database}}, ports: [{{port: 3306}}]}}}}
---
{{apiVersion: v1, kind: Secret, metadata: {{name: database}}, stringData: {{username: cistern, password: secret}}}}"
    ));
    let schema = "CREATE DATABASE shop; CREATE TABLE shop.users (id INT PRIMARY KEY, name TEXT); INSERT INTO shop.users VALUES (1, 'old')";
    namespace.eventually("the database answers", || sql(namespace, schema).ok());
}

fn sql(namespace: &Namespace, statements: &str) -> Result<String, String> {
    namespace.try_kubectl(
        &[
            "exec",
            "database",
            "--",
            "mariadb",
            "--no-defaults",
            "--socket=/data/socket",
            "--comments",
            "-e",
            statements,
        ],
        "",
    )
}

#[test]
fn an_update_in_sql_removes_the_key_from_two_clusters() {
    let _cluster = together();
    let namespace = small("database");
    start_database(&namespace, None);
    namespace.patch(
        "region/west",
        "databases: [{name: shop, host: database, credentialsSecret: database, rules: ['shop.users=user:{id} \
         name:{name}']}]",
    );
    namespace.await_reason::<Region>("west", "Ready", "Following");
    let position = || namespace.get::<Region>("west")?.status?.databases.pop()?.position;
    let start = position().expect("the status has a position");

    // This cluster comes after the invalidator, and does not warm, so nothing but the invalidator links the two.
    let second = manifest("FrontendCluster", "west-b", "region: west, autoWarmup: false, routers: {replicas: 1}");
    namespace.apply(&(second + &manifest("Pool", "west-b-main", "type: Wildcard, cluster: west-b")));
    namespace.await_ready();
    let mut clients = ["west-a", "west-b"].map(|cluster| namespace.connect(cluster));
    let mut removed_by = |cause: &dyn Fn()| {
        for (client, _) in &mut clients {
            assert_eq!(["user:1", "feed:7", "user:2"].map(|key| client.set(key, "cached")), ["STORED"; 3]);
        }
        cause();
        for (client, _) in &mut clients {
            namespace.eventually("both keys are gone", || {
                (client.get("user:1").is_none() && client.get("feed:7").is_none()).then_some(())
            });
            assert_eq!(client.get("user:2").as_deref(), Some("cached"));
        }
    };
    // The invalidator that works is not replaced by one that could not start.
    let mistake = "[{op: add, path: /spec/databases/0/rules/-, value: 'shop.users=user:{id'}]";
    namespace.kubectl(&["patch", "region/west", "--type=json", "--patch", mistake]);
    namespace.await_reason::<Region>("west", "Ready", "BadRule");
    removed_by(&|| {
        drop(
            sql(&namespace, "UPDATE shop.users /* cistern:invalidate feed:7 */ SET name = 'new' WHERE id = 1")
                .expect("SQL runs"),
        )
    });
    namespace.eventually("the status shows the new position", || position().filter(|now| *now != start));
    namespace.kubectl(&[
        "patch",
        "region/west",
        "--type=json",
        "--patch=[{op: remove, path: /spec/databases/0/rules/1}]",
    ]);
    let refused = plugin(&namespace, &["replay", "west", "--from", "yesterday"]).expect_err("a refusal");
    assert!(refused.contains("expected a position"), "{refused}");
    removed_by(&|| drop(plugin(&namespace, &["replay", "west", "--from", &start]).expect("the replay starts")));
}
