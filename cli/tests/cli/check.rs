use std::fs;
use std::process::Command;

use cistern_harness::binary;

use crate::example;

const SMALL: &str = "\
Region west (Primary)
└─ FrontendCluster west-a (routers 2)
   ├─ Pool west-a-main (Wildcard, 3 × 128Mi)
   └─ Pool west-a-gutter (Gutter, 1 × 64Mi)
";

fn small() -> String {
    fs::read_to_string(example("small.yaml")).unwrap()
}

/// What `check` prints for a file, or its complaint.
pub fn check(contents: impl AsRef<[u8]>) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("cache.yaml"), contents).unwrap();
    let output =
        Command::new(binary("cistern")).args(["check", "-f", "cache.yaml"]).current_dir(&folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

#[test]
fn files_as_people_save_them_give_the_same_topology() {
    let text = small();
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let other_kinds =
        "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: x}\n---\napiVersion: storage.example/v1\nkind: Pool\n";
    let item = |document: &str| {
        let stored = document
            .replace("metadata:\n", "status: {nodes: 9}\nmetadata:\n  namespace: cache\n  resourceVersion: '7'\n");
        format!("- {}\n", stored.trim().replace('\n', "\n  "))
    };
    let forms = [
        ("plain", text.clone().into_bytes()),
        ("a BOM and CRLF", format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes()),
        ("joined files", text.replace("---\n", "---\n\u{feff}").into_bytes()),
        ("UTF-16LE", utf16(&format!("\u{feff}# café\n{text}"), u16::to_le_bytes)),
        ("UTF-16BE with no mark", utf16(&text, u16::to_be_bytes)),
        ("empty documents", format!("---\n# nothing\n---\n{text}...\n--- # end\n").into_bytes()),
        ("other kinds", format!("{other_kinds}---\n{text}").into_bytes()),
        (
            "kubectl get",
            format!("apiVersion: v1\nkind: List\nitems:\n{}", String::from_iter(text.split("---\n").map(item)))
                .into_bytes(),
        ),
    ];
    for (form, contents) in forms {
        assert_eq!(check(contents).as_deref(), Ok(SMALL), "{form}");
    }
}

#[test]
fn a_fault_is_named_by_file_document_and_field() {
    let cases = [
        (
            "memory: 128Mi",
            "memory: 512m",
            "(Pool west-a-main): spec.memory: must be a size from 8Mi to 1Ti with a unit such as Mi or Gi",
        ),
        ("memory: 128Mi", "memory: 128", "spec.memory: must be text, not 128: add a unit"),
        (
            "memory: 128Mi",
            "memroy: 128Mi",
            "cache.yaml, document 3 at line 16 (Pool west-a-main): spec.memroy: unknown field; did you mean memory?",
        ),
        ("  memory: 128Mi", "memory: 128Mi", "memory: unknown field; indent it under spec"),
        ("nodes: 3", "nodes: 0", "spec.nodes: must be at least 1"),
        ("nodes: 3", "nodes: '3'", "spec.nodes: must be a whole number"),
        ("nodes: 3", "nodes: 3\n  nodes: 4", "cache.yaml: document 3 at line 16: line 25"),
        ("nodes: 3", "maxTtl: 5s", "spec.maxTtl: only a Gutter pool takes maxTtl"),
        ("nodes: 3", "maxItemSize: 65Mi", "spec.maxItemSize: can be at most half of memory"),
        ("maxTtl: 10s", "maxTtl: 10ms", "spec.maxTtl: must be a time from 1s to 24h"),
        ("nodes: 3", "adopt: {servers: ['a:1', 'b:1'], hashing: ketama}", "spec.adopt.hashing: unknown hashing"),
        ("nodes: 3", "adopt: {servers: ['a:1', 'b:70000'], hashing: dalli}", "spec.adopt.servers[1]: the server"),
        (
            "nodes: 3",
            "adopt: {servers: ['a:1', 'a:1'], hashing: dalli}",
            "spec.adopt.servers: the server a:1 is listed",
        ),
        ("replicas: 2", "deadline: 900ms", "spec.routers.deadline: must be at least twice the timeout"),
        ("type: Wildcard", "type: wildcard", "did you mean Wildcard?"),
        ("type: Wildcard", "type: Dedicated", "spec.prefixes: this type of pool needs prefixes"),
        ("kind: Region", "kind: Regoin", "kind: must be Region, FrontendCluster, Pool or Warmup; did you mean Region?"),
        ("/v1alpha1\nkind: Region", "/v1\nkind: Region", "apiVersion: must be cistern.dev/v1alpha1"),
        ("name: west-a-main", "name: Main", "metadata.name: must be up to 40 lower-case letters"),
        ("metadata:\n", "metadata:\n  namespace: A_b\n", "metadata.namespace: must be up to 63 lower-case letters"),
        ("metadata:\n", "metadata:\n  namespace: shop-\n", "metadata.namespace: must be up to 63 lower-case letters"),
        ("metadata:\n", "metadata:\n  namespace: 7\n", "metadata.namespace: must be text"),
        ("name: west-a-gutter", "name: west-a-main", "it is also defined in cache.yaml, document 3"),
        (
            "role: Primary",
            "databases: [{name: a, host: b, credentialsSecret: c, rules: ['s.t=k:{id']}]",
            "spec.databases: Database a has the rule",
        ),
        ("region: west", "region: east", "(FrontendCluster west-a): spec.region: Region east is not in these files."),
        (
            "west-a\n  nodes: 1",
            "west-b\n  nodes: 1",
            "(Pool west-a-gutter): spec.cluster: FrontendCluster west-b is not in these files.",
        ),
        (
            "type: Wildcard",
            "type: Gutter",
            "spec.type: Pools west-a-gutter and west-a-main both claim to be the gutter.",
        ),
    ];
    for (right, wrong, complaint) in cases {
        let error = check(small().replace(right, wrong)).expect_err(wrong);
        assert!(error.contains(complaint), "{wrong}: {error}");
    }
    assert!(check(b"# caf\xe9\n").unwrap_err().contains("line 1 is not UTF-8"));
    assert!(check("").unwrap_err().contains("there is no Region"));
}

#[test]
fn every_example_is_valid() {
    let output = Command::new(binary("cistern")).args(["check", "-f"]).arg(example("")).output().unwrap();
    let tree = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && tree.contains("└─ Warmup west-b (from west-a)"),
        "{tree}{}",
        String::from_utf8_lossy(&output.stderr)
    );
}
