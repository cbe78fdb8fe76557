use std::path::Path;

use cistern_crds::generate;

#[test]
fn the_crds_the_charts_copy_and_the_reference_page_are_up_to_date() {
    for (path, contents) in generate::files() {
        let stored = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(&path));
        assert!(stored.is_ok_and(|stored| stored == contents), "{path} is out of date: run `make generate`");
    }
}

#[test]
fn each_crd_is_small_enough_for_kubectl_apply() {
    for definition in generate::definitions() {
        assert!(definition.to_string().len() < 128 << 10, "{}", definition["metadata"]["name"]);
    }
}
