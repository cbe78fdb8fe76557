//! Adds CEL rules to schemas. Each message says what to write.

use schemars::Schema;
use serde_json::{Value, json};

use crate::{Size, Span};

/// Leaves room in a 63-character label for what the operator appends.
pub(crate) const MAX_NAME: usize = 40;
const NAME_PATTERN: &str = "^[a-z]([-a-z0-9]*[a-z0-9])?$";

fn push(schema: &mut Schema, rule: Value) {
    let rules = schema.ensure_object().entry("x-kubernetes-validations").or_insert_with(|| json!([]));
    rules.as_array_mut().expect("rules are a list").push(rule);
}

pub(crate) fn rule(schema: &mut Schema, rule: &str, message: &str) {
    push(schema, json!({ "rule": rule, "message": message }));
}

/// A rule on an object that is reported against one of its fields.
pub(crate) fn field_rule(schema: &mut Schema, field: &str, rule: &str, message: &str) {
    push(schema, json!({ "rule": rule, "message": message, "fieldPath": format!(".{field}") }));
}

pub(crate) fn immutable(schema: &mut Schema) {
    rule(schema, "self == oldSelf", "cannot be changed: make a new resource");
}

pub(crate) fn name_rule(of: &str) -> (String, String) {
    let message = format!("must be up to {MAX_NAME} lower-case letters, digits and dashes, and start with a letter");
    (format!("size({of}) <= {MAX_NAME} && {of}.matches('{NAME_PATTERN}')"), message)
}

/// The name of one of Cistern's resources.
pub(crate) fn name(schema: &mut Schema) {
    schema.insert("maxLength".into(), 253.into());
    let (check, message) = name_rule("self");
    rule(schema, &check, &message);
}

pub(crate) fn image(schema: &mut Schema) {
    schema.insert("maxLength".into(), 512.into());
    rule(schema, "self.matches('^[!-~]+$')", "must be an image reference, with no spaces");
}

pub(crate) fn size(least: &'static str, most: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        let within = format!(
            "!quantity(self).isLessThan(quantity('{least}')) && !quantity(self).isGreaterThan(quantity('{most}'))"
        );
        let message = format!(
            "must be a size from {least} to {most} with a unit such as Mi or Gi (a small m means thousandths of a byte)"
        );
        rule(schema, &format!("self.matches('{}') && {within}", Size::PATTERN), &message);
    }
}

pub(crate) fn span(least: &'static str, most: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        let within = format!("duration(self) >= duration('{least}') && duration(self) <= duration('{most}')");
        let message = format!("must be a time from {least} to {most}, in ms, s, m or h");
        rule(schema, &format!("self.matches('{}') && {within}", Span::PATTERN), &message);
    }
}

pub(crate) fn keyed_by(field: &'static str) -> impl FnMut(&mut Schema) {
    move |schema| {
        schema.insert("x-kubernetes-list-type".into(), "map".into());
        schema.insert("x-kubernetes-list-map-keys".into(), json!([field]));
    }
}
