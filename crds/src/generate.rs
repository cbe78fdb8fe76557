//! The files that are made from the types: the CRDs, the chart's copy of them, and the reference page.

use std::fmt::Write;

use kube::CustomResourceExt;
use serde_json::{Value, json};

use crate::{FrontendCluster, Pool, Region, Warmup, rules};

const NOTICE: &str = "Generated from the types in crds/src by `make generate`.";
/// Where a CRD keeps the schema of its resource.
pub const SCHEMA: &str = "/spec/versions/0/schema/openAPIV3Schema";

/// The four CRDs.
pub fn definitions() -> Vec<Value> {
    let finish = |definition| {
        let mut definition = serde_json::to_value(definition).expect("a CRD is JSON");
        // Deleting a CRD deletes every resource of its kind, so uninstalling the chart must not.
        definition["metadata"]["annotations"] = json!({ "helm.sh/resource-policy": "keep" });
        let schema = definition.pointer_mut(SCHEMA).expect("a CRD has a schema");
        let (rule, message) = rules::name_rule("self.metadata.name");
        schema["x-kubernetes-validations"] = json!([{ "rule": rule, "message": format!("metadata.name {message}") }]);
        standard_formats(schema);
        definition
    };
    [Region::crd(), FrontendCluster::crd(), Pool::crd(), Warmup::crd()].map(finish).into()
}

const OPENING: &str = "\
Look up a field here, or with `kubectl explain pool.spec.memory`. [examples/small.yaml](../examples/small.yaml) is a
whole manifest. A **slot** is one numbered share of a pool's keys, held by one cache node.

All four kinds are namespaced, in `cistern.dev/v1alpha1`. A name is up to 40 lower-case letters, digits and dashes,
and starts with a letter.
";

/// The API server warns of every format that it does not know, and it has no unsigned ones.
fn standard_formats(schema: &mut Value) {
    match schema {
        Value::Object(fields) => {
            if let Some(Value::String(format)) = fields.get_mut("format") {
                *format = format.replace("uint", "int");
            }
            fields.values_mut().for_each(standard_formats);
        }
        Value::Array(items) => items.iter_mut().for_each(standard_formats),
        _ => {}
    }
}

/// Each generated file's path from the root of the repository, and its contents.
pub fn files() -> Vec<(String, String)> {
    let mut files = Vec::new();
    let mut reference = format!("# Resource reference\n\n<!-- {NOTICE} -->\n\n{OPENING}");
    let definitions = definitions();
    let pool = definitions.iter().find(|it| it["spec"]["names"]["kind"] == "Pool").and_then(|it| it.pointer(SCHEMA));
    let pool = &pool.expect("there is a Pool")["properties"];
    for definition in &definitions {
        let name = definition["spec"]["names"]["plural"].as_str().unwrap_or_default();
        let yaml = format!("# {NOTICE}\n{}", serde_saphyr::to_string(definition).expect("JSON is YAML"));
        files.push((format!("crds/yaml/{name}.yaml"), yaml.clone()));
        files.push((format!("charts/cistern/files/crds/{name}.yaml"), yaml));

        let schema = definition.pointer(SCHEMA).expect("a CRD has a schema");
        let kind = definition["spec"]["names"]["kind"].as_str().unwrap_or_default();
        let _ = write!(reference, "\n## {kind}\n\n{}\n", description(schema));
        for part in ["spec", "status"] {
            let _ = write!(reference, "\n| `{part}` field | Type | Default | Meaning |\n| --- | --- | --- | --- |\n");
            describe_fields(&schema["properties"][part], "", pool, &mut reference);
        }
    }
    files.push(("docs/reference.md".to_owned(), reference));
    files
}

fn description(schema: &Value) -> String {
    schema["description"].as_str().unwrap_or_default().replace('\n', " ")
}

/// Pod settings and the counts of a copy are the same wherever they appear, so only the `pool`'s are described.
fn describe_fields(schema: &Value, path: &str, pool: &Value, out: &mut String) {
    let documented =
        schema["properties"].as_object().into_iter().flatten().filter(|(_, field)| field["description"].is_string());
    let originals = [&pool["spec"], &pool["status"]["properties"]["copy"]];
    let is_repeat = |(name, field): &(&String, &Value)| {
        let has_it = |original: &&Value| !std::ptr::eq(*original, schema) && original["properties"][name] == **field;
        !path.is_empty() && originals.iter().any(has_it)
    };
    let (repeats, own): (Vec<_>, Vec<_>) = documented.partition(is_repeat);
    for (name, field) in own {
        let required = schema["required"].as_array().is_some_and(|required| required.contains(&json!(name)));
        let default = match &field["default"] {
            Value::Null if required => "required".to_owned(),
            Value::Null | Value::Object(_) => String::new(),
            Value::String(text) => format!("`{text}`"),
            other => format!("`{other}`"),
        };
        // A rule with a path is about one of the field's own fields, whose description states it.
        let rules = field["x-kubernetes-validations"]
            .as_array()
            .into_iter()
            .flatten()
            .filter(|rule| rule["fieldPath"].is_null())
            .filter_map(|rule| rule["message"].as_str())
            .filter(|message| *message != rules::name_rule("self").1);
        let rules: String = rules
            .map(|message| format!(" It {}.", message.split([':', '(']).next().unwrap_or_default().trim()))
            .collect();
        let meaning = description(field).replace('|', "\\|");
        let _ = writeln!(out, "| `{path}{name}` | {} | {default} | {meaning}{rules} |", type_of(field));
        describe_fields(field, &format!("{path}{name}."), pool, out);
        describe_fields(&field["items"], &format!("{path}{name}[]."), pool, out);
    }
    if !repeats.is_empty() {
        let names = Vec::from_iter(repeats.iter().map(|(name, _)| format!("`{path}{name}`"))).join(", ");
        let _ = writeln!(out, "| {names} | | | As in a [Pool](#pool). |");
    }
}

fn type_of(field: &Value) -> String {
    match (field["enum"].as_array(), field["type"].as_str().unwrap_or("object"), field["maximum"].as_f64()) {
        (Some(values), ..) => {
            Vec::from_iter(values.iter().filter_map(Value::as_str).map(|value| format!("`{value}`"))).join(", ")
        }
        (_, "array", _) => format!("list of {}s", type_of(&field["items"])),
        (_, _, Some(most)) => format!("{} to {most}", field["minimum"].as_f64().unwrap_or(0.0)),
        (_, kind, _) => kind.to_owned(),
    }
}
