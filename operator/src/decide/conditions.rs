//! Standard conditions.

use cistern_crds::Condition;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use crate::model::Timestamp;

/// A reason in one word, and a sentence.
pub type Why = (&'static str, String);

pub fn find<'a>(conditions: &'a [Condition], kind: &str) -> Option<&'a Condition> {
    conditions.iter().find(|condition| condition.type_ == kind)
}

pub fn is_true(conditions: &[Condition], kind: &str) -> bool {
    find(conditions, kind).is_some_and(|condition| condition.status == "True")
}

pub struct Conditions<'a> {
    pub list: &'a mut Vec<Condition>,
    pub generation: Option<i64>,
    pub now: Timestamp,
}

impl Conditions<'_> {
    /// Returns whether the status or the reason is new. The transition time moves only with the status.
    pub fn set(&mut self, kind: &str, holds: bool, (reason, message): Why) -> bool {
        let status = if holds { "True" } else { "False" };
        let old = find(self.list, kind).filter(|old| old.status == status);
        let news = old.is_none_or(|old| old.reason != reason);
        let second = || Time(Timestamp::from_second(self.now.as_second()).expect("the time is in range"));
        let condition = Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message,
            observed_generation: self.generation,
            last_transition_time: old.map_or_else(second, |old| old.last_transition_time.clone()),
        };
        match self.list.iter_mut().find(|old| old.type_ == kind) {
            Some(old) => *old = condition,
            None => self.list.push(condition),
        }
        news
    }

    /// A condition that is true unless there is an obstacle.
    pub fn unless(&mut self, kind: &str, obstacle: Option<Why>, otherwise: Why) -> bool {
        self.set(kind, obstacle.is_none(), obstacle.unwrap_or(otherwise))
    }

    /// A condition that is true while there is a cause.
    pub fn when(&mut self, kind: &str, cause: Option<Why>, otherwise: Why) -> bool {
        self.set(kind, cause.is_some(), cause.unwrap_or(otherwise))
    }
}
