//! Holds an object to its CRD: first the shape, then the CEL rules.

use std::collections::BTreeMap;

use cistern_crds::{GROUP, generate};
use regex::bytes::RegexBuilder;
use serde_json::{Value, json};

use super::Flaw;

const TOP_LEVEL: [&str; 5] = ["apiVersion", "kind", "metadata", "spec", "status"];
const MAX_LABEL: usize = 63;

pub struct Schemas(BTreeMap<String, Value>);

/// The API server takes a field with no value as one that is not there.
pub fn drop_nulls(value: &mut Value) {
    if let Value::Object(fields) = value {
        fields.retain(|_, value| !value.is_null());
        fields.values_mut().for_each(drop_nulls);
    }
}

fn suggestion<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> String {
    let distance = |known: &&str| strsim::damerau_levenshtein(&word.to_lowercase(), &known.to_lowercase());
    known
        .min_by_key(distance)
        .filter(|nearest| distance(nearest) <= 2)
        .map(|nearest| format!("; did you mean {nearest}?"))
        .unwrap_or_default()
}

impl Schemas {
    pub fn new() -> Self {
        let entry = |crd: Value| {
            Some((crd["spec"]["names"]["kind"].as_str()?.to_owned(), crd.pointer(generate::SCHEMA)?.clone()))
        };
        Self(generate::definitions().into_iter().filter_map(entry).collect())
    }

    pub fn has(&self, kind: &str) -> bool {
        self.0.contains_key(kind)
    }

    pub fn check(&self, object: &Value) -> Vec<Flaw> {
        let (kind, version) = (object["kind"].as_str().unwrap_or_default(), format!("{GROUP}/v1alpha1"));
        let Some(schema) = self.0.get(kind) else {
            return vec![(
                "kind".into(),
                format!(
                    "must be Region, FrontendCluster, Pool or Warmup{}",
                    suggestion(kind, self.0.keys().map(String::as_str))
                ),
            )];
        };
        let mut flaws = Vec::new();
        if object["apiVersion"] != version {
            flaws.push(("apiVersion".into(), format!("must be {version}")));
        }
        for field in object
            .as_object()
            .into_iter()
            .flat_map(|fields| fields.keys())
            .filter(|field| !TOP_LEVEL.contains(&field.as_str()))
        {
            let misplaced =
                schema["properties"]["spec"]["properties"].get(field).map(|_| "; indent it under spec".to_owned());
            flaws.push((
                field.clone(),
                format!("unknown field{}", misplaced.unwrap_or_else(|| suggestion(field, TOP_LEVEL.into_iter()))),
            ));
        }
        let mut kept = json!({ "apiVersion": version, "kind": kind, "metadata": { "name": object["metadata"]["name"] }, "spec": object["spec"] });
        drop_nulls(&mut kept);
        shape(&json!({ "type": "string" }), &kept["metadata"]["name"], "metadata.name", &mut flaws);
        check_namespace(&object["metadata"]["namespace"], &mut flaws);
        shape(&schema["properties"]["spec"], &kept["spec"], "spec", &mut flaws);
        if flaws.is_empty() { broken_rules(schema, &kept, None) } else { flaws }
    }

    /// For two versions of an object, each of which has passed `check`.
    pub fn check_change(&self, old: &Value, new: &Value) -> Vec<Flaw> {
        let schema = new["kind"].as_str().and_then(|kind| self.0.get(kind));
        schema.map(|schema| broken_rules(schema, new, Some(old))).unwrap_or_default()
    }
}

/// Whether a name keeps to a DNS label's length and characters. An empty one does.
pub fn fits_dns_label(name: &str) -> bool {
    name.len() <= MAX_LABEL
        && name.trim_matches('-') == name
        && name.chars().all(|letter| matches!(letter, 'a'..='z' | '0'..='9' | '-'))
}

/// A manifest may name no namespace. One that it names must be a DNS label, which no CRD says.
fn check_namespace(namespace: &Value, flaws: &mut Vec<Flaw>) {
    let path = "metadata.namespace";
    match namespace {
        Value::Null => {}
        Value::String(name) if !fits_dns_label(name) => flaws.push((
            path.into(),
            format!("must be up to {MAX_LABEL} lower-case letters, digits and dashes, with no dash at either end"),
        )),
        other => shape(&json!({ "type": "string" }), other, path, flaws),
    }
}

fn broken_rules(schema: &Value, object: &Value, old: Option<&Value>) -> Vec<Flaw> {
    let broken = kube_cel::Validator::new().validate_with_defaults(schema, object, old).err();
    let flaws = broken.into_iter().flat_map(|errors| errors.into_vec()).map(|error| {
        match error.message.strip_prefix("metadata.name ") {
            Some(message) => ("metadata.name".to_owned(), message.to_owned()),
            None => (error.field_path, error.message),
        }
    });
    flaws.collect()
}

fn shape(schema: &Value, value: &Value, path: &str, flaws: &mut Vec<Flaw>) {
    match (schema["type"].as_str().unwrap_or_default(), value) {
        (_, Value::Null) => flaws.push((path.to_owned(), "is required".into())),
        ("object", Value::Object(fields)) => {
            let known =
                || schema["properties"].as_object().into_iter().flat_map(|known| known.keys()).map(String::as_str);
            for (name, field) in fields {
                match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                    Some(schema) => shape(schema, field, &format!("{path}.{name}"), flaws),
                    None => {
                        flaws.push((format!("{path}.{name}"), format!("unknown field{}", suggestion(name, known()))))
                    }
                }
            }
            let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            flaws.extend(
                required
                    .filter(|name| !fields.contains_key(*name))
                    .map(|name| (format!("{path}.{name}"), "is required".to_owned())),
            );
        }
        ("array", Value::Array(items)) => {
            let key =
                |item: &Value| schema["x-kubernetes-list-map-keys"][0].as_str().map_or(item, |key| &item[key]).clone();
            for (place, item) in items.iter().enumerate() {
                shape(&schema["items"], item, &format!("{path}[{place}]"), flaws);
                if matches!(schema["x-kubernetes-list-type"].as_str(), Some("set" | "map"))
                    && items[..place].iter().any(|other| key(other) == key(item))
                {
                    flaws.push((format!("{path}[{place}]"), format!("{} is listed twice", key(item))));
                }
            }
            flaws.extend(
                bounds(schema, items.len() as f64, ["minItems", "maxItems"], " items")
                    .map(|problem| (path.to_owned(), problem)),
            );
        }
        (kind, value) => flaws.extend(scalar(schema, kind, value).map(|problem| (path.to_owned(), problem))),
    }
}

fn scalar(schema: &Value, kind: &str, value: &Value) -> Option<String> {
    match (kind, value) {
        ("string", Value::String(text)) => {
            let allowed = Vec::from_iter(schema["enum"].as_array().into_iter().flatten().filter_map(Value::as_str));
            if !allowed.is_empty() && !allowed.contains(&text.as_str()) {
                return Some(format!(
                    "must be one of {}, not {value}{}",
                    allowed.join(", "),
                    suggestion(text, allowed.iter().copied())
                ));
            }
            let pattern =
                schema["pattern"].as_str().and_then(|pattern| RegexBuilder::new(pattern).unicode(false).build().ok());
            let mismatch = pattern
                .filter(|pattern| !pattern.is_match(text.as_bytes()))
                .map(|pattern| format!("{value} must match {pattern}"));
            mismatch.or_else(|| bounds(schema, text.chars().count() as f64, ["minLength", "maxLength"], " characters"))
        }
        ("integer", Value::Number(number)) if number.as_f64()?.fract() == 0.0 => {
            bounds(schema, number.as_f64()?, ["minimum", "maximum"], "")
        }
        ("boolean", Value::Bool(_)) | ("number", Value::Number(_)) | ("", _) => None,
        ("string", Value::Number(_) | Value::Bool(_)) => {
            Some(format!("must be text, not {value}: add a unit, or put it in quotes"))
        }
        ("string", _) => Some(format!("must be text, not {value}; text that ends in a colon needs quotes")),
        ("integer", _) => Some(format!("must be a whole number, not {value}")),
        ("boolean", _) => Some(format!("must be true or false, not {value}")),
        ("array", _) => Some(format!("must be a list, not {value}")),
        _ => Some(format!("must be a mapping, not {value}")),
    }
}

fn bounds(schema: &Value, number: f64, [least, most]: [&str; 2], unit: &str) -> Option<String> {
    let below =
        schema[least].as_f64().filter(|least| number < *least).map(|least| format!("must be at least {least}{unit}"));
    below.or_else(|| {
        schema[most].as_f64().filter(|most| number > *most).map(|most| format!("must be at most {most}{unit}"))
    })
}
