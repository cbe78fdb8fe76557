//! Manifests that `dev` can run, and which changes to them it can follow.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use cistern_operator::derive::router_tuning_arguments;
use cistern_operator::model::Resources;
use cistern_process::tls;
use kube::ResourceExt;

use crate::manifests::{self, File};

#[derive(Clone, PartialEq)]
pub struct Plan {
    pub namespace: String,
    /// With no statuses.
    pub resources: Resources,
    /// The clusters' names, in the order of the files.
    pub clusters: Vec<String>,
}

impl Plan {
    pub fn parse(files: &[File], secrets: Option<&Path>) -> Result<Self> {
        let manifests::Loaded { mut namespaces, clusters } = manifests::parse(files)?;
        ensure!(namespaces.len() == 1, "the manifests are for {} namespaces, and `dev` runs one", namespaces.len());
        let (namespace, mut resources) = namespaces.pop_first().context("there are no manifests")?;
        ensure!(!clusters.is_empty(), "the manifests have no FrontendCluster to run");
        // Every node runs this program, so a new image is nothing to roll out.
        resources.clusters.iter_mut().for_each(|cluster| cluster.spec.image = None);
        resources.pools.iter_mut().for_each(|pool| pool.spec.image = None);
        for pool in &resources.pools {
            if let Some(secret) = pool.spec.adopt.as_ref().and_then(|adopt| adopt.tls_secret.as_deref()) {
                check_secret(secret, secrets)
                    .with_context(|| format!("Pool {}: spec.adopt.tlsSecret", pool.name_any()))?;
            }
        }
        Ok(Self { namespace, resources, clusters })
    }

    pub fn check_change(&self, next: &Self) -> Result<()> {
        const RESTART: &str = "which needs a restart of `dev`";
        ensure!(self.namespace == next.namespace, "the namespace is now {}, {RESTART}", next.namespace);
        let [before, after] = [self, next].map(|plan| BTreeSet::from_iter(&plan.clusters));
        for name in before.union(&after) {
            let [old, new] = [self, next].map(|plan| plan.resources.cluster(name).map(router_tuning_arguments));
            ensure!(old.is_some(), "FrontendCluster {name} is new, {RESTART}");
            ensure!(new.is_some(), "FrontendCluster {name} has been removed, {RESTART}");
            ensure!(old == new, "FrontendCluster {name}: spec.routers has changed, {RESTART}");
        }
        manifests::check_change(&self.resources, &next.resources)
    }
}

fn check_secret(name: &str, secrets: Option<&Path>) -> Result<()> {
    let advice = || format!("`dev` has no Secrets: put the files in DIR/{name}/, as ca.crt, and give --secrets DIR");
    tls::client_from(&secrets.with_context(advice)?.join(name)).map(drop)
}
