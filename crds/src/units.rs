//! Sizes and spans of time, kept as they were written. The CRDs' rules refuse any that does not parse.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 16))]
pub struct Size(pub String);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("maxLength" = 16))]
pub struct Span(pub String);

impl Size {
    pub(crate) const PATTERN: &str = "^[0-9]{1,7}([.][0-9]{1,3})?(Ki|Mi|Gi|Ti|k|M|G)$";

    pub fn bytes(&self) -> u64 {
        let number = self.0.trim_end_matches(char::is_alphabetic);
        let unit: u64 = match &self.0[number.len()..] {
            "Ki" => 1 << 10,
            "Mi" => 1 << 20,
            "Gi" => 1 << 30,
            "Ti" => 1 << 40,
            "k" => 1_000,
            "M" => 1_000_000,
            "G" => 1_000_000_000,
            _ => 0,
        };
        (number.parse::<f64>().unwrap_or(0.0) * unit as f64) as u64
    }

    pub fn mebibytes(&self) -> u64 {
        self.bytes() >> 20
    }
}

impl Span {
    pub(crate) const PATTERN: &str = "^([0-9]{1,6}(ms|s|m|h))+$";

    pub fn duration(&self) -> Duration {
        humantime::parse_duration(&self.0).unwrap_or_default()
    }
}
