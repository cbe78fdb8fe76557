use cistern_servermap::{ServerMap, Side};
use serde_json::Value;

const GOLDEN: &str = include_str!("version-1.json");

fn read(json: &str) -> Result<ServerMap, String> {
    ServerMap::from_json(json.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn a_version_1_map_is_read_and_written_with_nothing_lost_or_added() {
    let written: Value = serde_json::from_slice(&read(GOLDEN).unwrap().to_json()).unwrap();
    assert_eq!(written, serde_json::from_str::<Value>(GOLDEN).unwrap());
}

#[test]
fn unknown_fields_are_ignored() {
    assert_eq!(read(&GOLDEN.replace("\"up\"", "\"later\": [1], \"up\"")), Ok(read(GOLDEN).unwrap()));
}

#[test]
fn a_map_that_cannot_be_routed_by_is_refused_with_the_cause() {
    let cases = [
        ("\"version\": 1", "\"version\": 4", "format version 4"),
        ("\"copies\": 2", "\"copies\": 3", "pool users"),
        ("\"copies\": 2", "\"copies\": 0", "pool users"),
        ("\"Copying\"", "\"Teleporting\"", "unknown variant `Teleporting`"),
    ];
    for (good, bad, cause) in cases {
        let error = read(&GOLDEN.replace(good, bad)).unwrap_err();
        assert!(error.contains(cause), "{bad} gave {error}");
    }
}

#[test]
fn the_longest_prefix_wins_on_each_side_of_a_change() {
    let map = read(GOLDEN).unwrap();
    let cases = [
        ("a", Side::Before, "other", Some("main")),
        ("a", Side::Before, "user:photo:1", Some("users")),
        ("a", Side::After, "user:photo:1", Some("main")),
        ("b", Side::After, "user:photo:1", Some("users")),
        ("b", Side::Before, "other", None),
    ];
    for (cluster, side, key, pool) in cases {
        let found = map.pool_for(map.cluster(cluster).unwrap(), side, key.as_bytes());
        assert_eq!(found.map(|pool| pool.name.as_str()), pool, "{key} in {cluster}, {side:?}");
    }
}

#[test]
fn fields_that_a_later_release_adds_to_a_version_1_map_are_ignored() {
    let plain = r#"{"version":1,"epoch":3,"term":1,"clusters":[{"name":"a","region":"r"}],"pools":[]}"#;
    let later = plain
        .replace(r#""term":1"#, r#""term":1,"hint":{"a":[1]}"#)
        .replace(r#""name":"a""#, r#""name":"a","zone":"z""#);
    assert_eq!(ServerMap::from_json(later.as_bytes()).unwrap(), ServerMap::from_json(plain.as_bytes()).unwrap());
}

#[test]
fn a_map_with_an_adoption_is_of_version_3_and_is_refused_if_its_servers_cannot_be_used() {
    let slots = r#"[{"number":0,"address":"a:1","up":true},{"number":1,"address":"b:1","up":true}]"#;
    let pool = |name, rest| format!(r#"{{"name":"{name}","scope":{{"cluster":"a"}},"itemLimit":9,{rest}}}"#);
    let main = pool("main", r#""adoption":{"fleet":"old_1","phase":"Copying"}"#.to_owned());
    let fleet = r#""fleet":{"servers":["a:1","b:1"],"hashing":"dalli","assumedTtl":60}"#;
    let old = pool("old_1", format!(r#"{fleet},"layout":{{"prefixes":[],"slots":{slots}}}"#));
    let json = format!(r#"{{"version":3,"epoch":1,"term":1,"clusters":[],"pools":[{main},{old}]}}"#);
    assert_eq!(ServerMap::of(Vec::new(), read(&json).unwrap().pools).version, 3);
    for (good, bad, cause) in [("dalli", "guess", "guess"), (r#","b:1"]"#, "]", "missing")] {
        assert!(read(&json.replace(good, bad)).unwrap_err().contains(cause));
    }
}
