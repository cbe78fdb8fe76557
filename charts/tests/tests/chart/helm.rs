//! Renders the chart as the release `cistern` in the namespace `ops`.

use std::path::{Path, PathBuf};
use std::process::Command;

use cistern_harness::tool;
use serde_json::Value;

/// A path in the repository.
pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(relative)
}

pub fn read(relative: &str) -> String {
    std::fs::read_to_string(path(relative)).unwrap()
}

/// The items of a list. One that is left out is empty, as in Kubernetes.
pub fn items(list: &Value) -> &[Value] {
    if list.is_null() { &[] } else { list.as_array().unwrap() }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// What a command printed, or its complaint.
pub fn run(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(out) } else { Err(out + &errors) }
}

pub struct Release(pub Vec<Value>);

impl Release {
    /// `values` is YAML.
    pub fn render(values: &str) -> Self {
        Self::try_render(&path("charts/cistern"), values).unwrap_or_else(|error| panic!("{error}"))
    }

    pub fn try_render(chart: &Path, values: &str) -> Result<Self, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("values.yaml"), values).unwrap();
        let mut helm = Command::new(tool("helm"));
        helm.current_dir(&folder).args(["template", "cistern", "--namespace=ops", "--values=values.yaml"]).arg(chart);
        Ok(Self(serde_saphyr::from_multiple(&run(&mut helm)?).unwrap()))
    }

    pub fn all(&self, kind: &str) -> Vec<&Value> {
        self.0.iter().filter(|object| object["kind"] == kind).collect()
    }

    pub fn get(&self, kind: &str, name: &str) -> &Value {
        let found = self.all(kind).into_iter().find(|object| object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    /// The labels of the operator's pods or etcd's.
    pub fn pod_labels(&self, kind: &str) -> Value {
        self.all(kind)[0]["spec"]["template"]["metadata"]["labels"].clone()
    }
}

/// The labels that the operator gives a pod, with `own` under `cistern.dev/`.
pub fn managed_labels(component: &str, own: &[(&str, &str)]) -> Value {
    let standard = [("name", "cistern"), ("managed-by", "cistern-operator"), ("component", component)];
    let standard = standard.into_iter().map(|(name, value)| (format!("app.kubernetes.io/{name}"), value));
    standard.chain(own.iter().map(|(name, value)| (format!("cistern.dev/{name}"), *value))).collect()
}

/// Whether a label selector matches.
pub fn selects(selector: &Value, labels: &Value) -> bool {
    let mut wanted = selector["matchLabels"].as_object().into_iter().flatten();
    wanted.all(|(name, value)| labels[name] == *value)
        && items(&selector["matchExpressions"]).iter().all(|term| {
            assert_eq!(term["operator"], "In");
            items(&term["values"]).contains(&labels[text(&term["key"])])
        })
}
