//! Decides which hashing the clients use, or that it cannot be told. A wrong one would send their deletes to the wrong
//! servers, so a doubt is an error.

use anyhow::{Context, Result, bail};
use cistern_hashings::{Hashing, Server};

use super::evidence::{Evidence, Fit};
use super::findings::{Findings, some_of};
use super::fleet::Member;

/// A fleet keeps a few keys from before a resize, or from while a server was ejected, so not all can be explained.
const LEAST_SHARE: f64 = 0.95;
/// Even with two servers, chance explains 95 of 100 keys less than once in 10^21 tries.
const LEAST_KEYS: usize = 100;
/// Only a server's own keys show its name and its place in the list.
const LEAST_KEYS_EACH: usize = 10;
/// Of the keys that only one of two hashings explains, the better needs this many, and more for each of the other's.
const LEAST_WINS: usize = 5;
const WINS_PER_LOSS: usize = 3;
/// Two hashings that differ on a smaller share of keys than this are too close for a sample to tell apart.
const CLOSE: f64 = 0.002;
const NEAREST_LISTED: usize = 5;

const THINGS_TO_TRY: &str = "\
Compare --servers with the clients' settings:
  - every server that they use must be listed, and no other
  - keep their order, and give their weights, as HOST:PORT:WEIGHT
  - if they know a server by another name or address, give that, as \"HOST:PORT NAME\"
Two kinds of client, or a recent resize, also leave keys that no one hashing explains.
If you know the hashing, give --hashing. If the clients use a proxy, give its address alone.";

/// The Pool's `adopt.servers` and `adopt.hashing`.
pub struct Verdict {
    pub servers: Vec<String>,
    pub hashing: Option<String>,
}

struct Doubt {
    cause: String,
    advice: &'static str,
}

pub fn judge(fleet: &[Member], given: Option<&Hashing>, findings: &mut Findings) -> Result<Verdict> {
    let (evidence, texts) = (Evidence::of(fleet), |servers: &[Server]| servers.iter().map(Server::to_string).collect());
    if fleet.len() == 1 {
        findings.say("Hashing: none is needed for one address.".to_owned());
        return Ok(Verdict { servers: texts(&evidence.servers()), hashing: None });
    }
    let fit = match given {
        Some(hashing) => check(&evidence, hashing, findings)?,
        None => work_out(&evidence, findings)?,
    };
    if !evidence.keys.is_empty() && (LEAST_SHARE..1.0).contains(&fit.share()) {
        findings.warn(
            "The other keys will not be found or copied. They may be left from a resize or an ejection. If a second kind \
             of client uses them, it must move all at once, and starts cold."
                .to_owned(),
        );
    }
    if fit.placement.servers() != evidence.servers() {
        findings
            .note("The manifest lists the servers in the order, and by the names and weights, that matched.".into());
    }
    // Under consistent hashing, taking a server off the list moves none of the others' keys.
    findings.note(format!("The keys may not show a missing server. Make sure that the clients have {}.", fleet.len()));
    Ok(Verdict { servers: texts(fit.placement.servers()), hashing: Some(fit.hashing.to_string()) })
}

fn work_out(evidence: &Evidence, findings: &mut Findings) -> Result<Fit> {
    let fits = evidence.candidates().into_iter().filter_map(|it| evidence.fit(it.hashing, it.servers).ok());
    let mut fits = Vec::from_iter(fits);
    if let Some(Doubt { cause, advice }) = scarcity(evidence).or_else(|| doubt(evidence, &fits)) {
        findings.say(if fits.is_empty() { "Hashing: unknown." } else { "Hashing: unknown. The nearest are:" }.into());
        for fit in fits.iter().take(NEAREST_LISTED) {
            findings.say(format!("  {:>6}  {} ({})", percent(fit.share()), fit.hashing, fit.hashing.clients()));
        }
        advice.lines().for_each(|line| findings.say(line.to_owned()));
        bail!(cause);
    }
    let best = fits.remove(0);
    findings.say(summary(evidence, &best));
    for rival in fits.iter().filter(|rival| !is_beaten(rival, &best)) {
        let (name, close) = (&rival.hashing, percent(CLOSE));
        findings.note(format!("{name} fits as well. The two differ on under {close} of keys like these."));
    }
    Ok(best)
}

/// Why the sample is too small to rule out chance, if it is.
fn scarcity(evidence: &Evidence) -> Option<Doubt> {
    let scarce = evidence.fleet.iter().filter(|member| member.keys().len() < LEAST_KEYS_EACH);
    let scarce = Vec::from_iter(scarce.map(|member| member.server.address.as_str()));
    let lack = match evidence.keys.len() {
        count if count < LEAST_KEYS => format!("{count} were found, and {LEAST_KEYS} are needed"),
        _ if scarce.is_empty() => return None,
        _ => format!("each server needs {LEAST_KEYS_EACH}, and there are fewer on {}", some_of(&scarce)),
    };
    let advice = "Let the clients fill the servers, leave out any that they do not use, or give --hashing.";
    Some(Doubt { cause: format!("too few keys to tell the hashing: {lack}"), advice })
}

/// Why the first of `fits` cannot be taken, if it cannot.
fn doubt(evidence: &Evidence, fits: &[Fit]) -> Option<Doubt> {
    let Some(best) = fits.first().filter(|best| best.share() >= LEAST_SHARE) else {
        let (share, count) = (percent(LEAST_SHARE), evidence.keys.len());
        let cause = format!("no known hashing explains {share} of the {count} sampled keys");
        return Some(Doubt { cause, advice: THINGS_TO_TRY });
    };
    let (name, odd) = (&best.hashing, evidence.unexplained_servers(best));
    if !odd.is_empty() {
        let cause = format!("{name} does not explain the keys on {}", some_of(&odd));
        return Some(Doubt { cause, advice: THINGS_TO_TRY });
    }
    let is_rival = |other: &&Fit| !is_beaten(other, best) && evidence.disagreement(best, other) >= CLOSE;
    let cause = match evidence.distinct_under(name) {
        count if count < LEAST_KEYS => format!("{name} may fit by chance, since the keys have only {count} hash tags"),
        _ => format!(
            "{name} and {} fit about as well, and place other keys differently",
            fits[1..].iter().find(is_rival)?.hashing
        ),
    };
    Some(Doubt { cause, advice: "Try again when the servers hold more kinds of key, or give --hashing." })
}

fn is_beaten(rival: &Fit, best: &Fit) -> bool {
    best.wins_over(rival) >= LEAST_WINS + WINS_PER_LOSS * rival.wins_over(best)
}

/// Takes the user's word for the hashing, and for the list too unless the keys show a better one.
fn check(evidence: &Evidence, hashing: &Hashing, findings: &mut Findings) -> Result<Fit> {
    let candidates = if evidence.keys.len() >= LEAST_KEYS { evidence.candidates() } else { Vec::new() };
    let as_given = evidence.fit(hashing.clone(), evidence.servers());
    // The ranking shows look-alikes under one name, so any candidate's list may be the one for this hashing.
    let others = candidates.iter().filter_map(|it| evidence.fit(hashing.clone(), it.servers.clone()).ok());
    let mut others = others.filter(|other| other.share() >= LEAST_SHARE);
    let better = others.find(|other| as_given.as_ref().ok().is_none_or(|given| is_beaten(given, other)));
    let silent = evidence.fleet.iter().filter(|member| member.keys().is_empty());
    let silent = Vec::from_iter(silent.map(|member| member.server.address.as_str()));
    if better.is_some() && !silent.is_empty() {
        findings.warn(format!("No keys confirm the place and name of {}. Check the manifest.", some_of(&silent)));
    }
    let fit = better.map_or(as_given, Ok).context("--hashing")?;
    if evidence.keys.is_empty() {
        findings.say(format!("Hashing: {hashing}, as given. There are no keys to check it against."));
        return Ok(fit);
    }
    findings.say(summary(evidence, &fit));
    let odd = evidence.unexplained_servers(&fit);
    if fit.share() < LEAST_SHARE || !odd.is_empty() {
        let places = if odd.is_empty() { String::new() } else { format!(", most of all on {}", some_of(&odd)) };
        findings.warn(format!(
            "THE KEYS CONTRADICT --hashing {hashing}{places}. If it is wrong, clients will miss or read old values."
        ));
        if let Some(best) = candidates.first().filter(|best| best.share > fit.share()) {
            findings.warn(format!("The nearest is {}, which explains {}.", best.hashing, percent(best.share)));
        }
    } else if evidence.keys.len() < LEAST_KEYS {
        findings.note("Those are too few keys to confirm it.".to_owned());
    }
    Ok(fit)
}

fn summary(evidence: &Evidence, fit: &Fit) -> String {
    let (hashing, share, count) = (&fit.hashing, percent(fit.share()), evidence.keys.len());
    format!("Hashing: {hashing} ({}) explains {share} of {count} sampled keys.", hashing.clients())
}

/// Rounded down, so that only all is 100%.
fn percent(share: f64) -> String {
    format!("{}%", (share * 1000.0 + 1e-9).floor() / 10.0)
}
