//! `report`: a tar file for whoever is helping. It never reads a Secret, and logs hold no values.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};
use cistern_crds::labels;
use cistern_operator::model::now;
use cistern_operator::web::topology::Topology;
use clap::Args;
use k8s_openapi::api::apps::v1::Deployment;
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::events::v1::Event;
use kube::ResourceExt;
use kube::api::LogParams;
use serde::Serialize;
use serde_json::Value;

use super::Session;
use crate::{print, tree};

const LOG_LINES: i64 = 5000;

#[derive(Args)]
pub struct Options {
    /// The file to write, which must not exist [default: cistern-report-TIME.tar]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Where the chart is installed
    #[arg(long, value_name = "NAME", default_value = "cistern-system")]
    operator_namespace: String,
}

struct Bundle(tar::Builder<File>);

impl Bundle {
    /// What could not be read is a file that says why.
    fn add(&mut self, path: &str, contents: Result<String>) -> Result<()> {
        let contents = contents.unwrap_or_else(|error| format!("could not be read: {error:#}\n"));
        let mut header = tar::Header::new_gnu();
        header.set_size(contents.len() as u64);
        header.set_mode(0o644);
        header.set_mtime(now().as_second() as u64);
        Ok(self.0.append_data(&mut header, format!("cistern-report/{path}"), contents.as_bytes())?)
    }
}

/// Annotations, environment variables and passwords in URLs are where people and webhooks leave secrets.
fn redact(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, _| !["annotations", "env", "managedFields"].contains(&name.as_str()));
            fields.values_mut().for_each(redact);
        }
        Value::Array(items) => items.iter_mut().for_each(redact),
        Value::String(text) => {
            if let Some((scheme, (_, host))) =
                text.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?)))
            {
                *text = format!("{scheme}://REDACTED@{host}");
            }
        }
        _ => {}
    }
}

fn yaml(objects: &impl Serialize) -> Result<String> {
    let mut value = serde_json::to_value(objects)?;
    redact(&mut value);
    Ok(serde_saphyr::to_string(&value)?)
}

pub async fn run(session: &Session, options: Options) -> Result<()> {
    let resources = session.resources().await?;
    let path =
        options.output.unwrap_or_else(|| format!("cistern-report-{}.tar", now().strftime("%Y%m%d-%H%M%S")).into());
    let mut bundle = Bundle(tar::Builder::new(
        File::create_new(&path).with_context(|| format!("cannot create {}", path.display()))?,
    ));
    bundle.add("status.txt", Ok(tree::render(&Topology::of(&resources))))?;
    bundle.add(
        "resources.yaml",
        yaml(&(&resources.regions, &resources.clusters, &resources.pools, &resources.warmups)),
    )?;
    let server = session.client.apiserver_version().await.map(|version| version.git_version);
    bundle.add(
        "versions.txt",
        server
            .map(|server| format!("cistern {}\nkubernetes {server}\n", env!("CARGO_PKG_VERSION")))
            .map_err(Into::into),
    )?;
    add_workloads(&mut bundle, session).await?;
    if options.operator_namespace != session.namespace {
        add_workloads(&mut bundle, &Session { namespace: options.operator_namespace, ..session.clone() }).await?;
    }
    bundle.0.finish()?;
    print(&format!("Wrote {}\n", path.display()))
}

async fn add_workloads(bundle: &mut Bundle, session: &Session) -> Result<()> {
    let (folder, ours) = (&session.namespace, "app.kubernetes.io/name=cistern");
    bundle.add(
        &format!("{folder}/deployments.yaml"),
        session.list::<Deployment>(ours).await.and_then(|found| yaml(&found)),
    )?;
    bundle
        .add(&format!("{folder}/services.yaml"), session.list::<Service>(ours).await.and_then(|found| yaml(&found)))?;
    let pods = match session.list::<Pod>(ours).await {
        Ok(pods) => pods,
        Err(error) => return bundle.add(&format!("{folder}/pods.yaml"), Err(error)),
    };
    bundle.add(&format!("{folder}/pods.yaml"), yaml(&pods))?;
    let is_ours = |event: &Event| {
        let about = event.regarding.clone().unwrap_or_default();
        about.api_version.is_some_and(|version| version.starts_with(cistern_crds::GROUP))
            || pods.iter().any(|pod| pod.metadata.name == about.name)
    };
    bundle.add(
        &format!("{folder}/events.yaml"),
        session.list("").await.and_then(|all| yaml(&Vec::from_iter(all.into_iter().filter(is_ours)))),
    )?;
    for pod in &pods {
        let restarted = pod
            .status
            .iter()
            .flat_map(|status| status.container_statuses.iter().flatten())
            .any(|container| container.restart_count > 0);
        for (previous, suffix) in
            [(false, "log"), (true, "previous.log")].into_iter().filter(|(previous, _)| restarted || !previous)
        {
            let params = LogParams {
                container: pod.labels().get(labels::COMPONENT).cloned(),
                tail_lines: Some(LOG_LINES),
                previous,
                ..LogParams::default()
            };
            bundle.add(
                &format!("{folder}/{}.{suffix}", pod.name_any()),
                session.api::<Pod>().logs(&pod.name_any(), &params).await.map_err(Into::into),
            )?;
        }
    }
    Ok(())
}
