//! Reads manifests as the API server and the operator would: `text` decodes a file, `schema` holds each document to
//! its CRD, `adoption` reads old servers' lists as routers do, and `references` asks the operator's own decisions what
//! is missing.

mod adoption;
mod references;
mod schema;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use cistern_crds::GROUP;
use cistern_operator::model::Resources;
use serde_json::{Value, json};

use schema::Schemas;
pub use schema::fits_dns_label;

/// A field, and what is wrong with it.
type Flaw = (String, String);

/// A file's name and contents.
pub type File = (String, Vec<u8>);

pub struct Loaded {
    pub namespaces: BTreeMap<String, Resources>,
    /// The clusters' names, in the order of the files.
    pub clusters: Vec<String>,
}

/// One of Cistern's resources, and where it was found.
struct Document {
    place: String,
    object: Value,
}

impl Document {
    fn text(&self, pointer: &str) -> &str {
        self.object.pointer(pointer).and_then(Value::as_str).unwrap_or_default()
    }

    fn complain(&self, (field, problem): Flaw) -> String {
        let name = format!("{} {}", self.text("/kind"), self.text("/metadata/name"));
        format!("{} ({}): {field}: {problem}", self.place, name.trim()).replace(char::is_control, " ")
    }
}

/// The resources in these files. The error has a line for each fault.
pub fn load(paths: &[PathBuf]) -> Result<Loaded> {
    parse(&paths.iter().map(|path| read(path)).collect::<Result<Vec<_>>>()?.concat())
}

/// A file, the manifests in a folder, or standard input for `-`.
pub fn read(path: &Path) -> Result<Vec<File>> {
    let mut files = Vec::new();
    gather(path, &mut files).with_context(|| path.display().to_string())?;
    Ok(files)
}

fn gather(path: &Path, files: &mut Vec<File>) -> Result<()> {
    if path == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes)?;
        files.push(("standard input".to_owned(), bytes));
    } else if path.is_dir() {
        let entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<BTreeSet<_>>>()?;
        // Emacs marks a file that is being edited with a link of such a name, which leads nowhere.
        let is_lock = |entry: &Path| entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".#"));
        for entry in entries.iter().filter(|entry| !is_lock(entry)).filter(|entry| {
            entry.extension().is_some_and(|end| ["yaml", "yml", "json"].iter().any(|known| end == *known))
        }) {
            gather(entry, files)?;
        }
    } else {
        files.push((path.display().to_string(), std::fs::read(path)?));
    }
    Ok(())
}

/// The resources in these files' contents.
pub fn parse(files: &[File]) -> Result<Loaded> {
    let (schemas, mut documents) = (Schemas::new(), Vec::new());
    for (file, bytes) in files {
        for (place, object) in text::documents(bytes).with_context(|| file.clone())? {
            collect(&schemas, format!("{file}, {place}"), object, &mut documents)?;
        }
    }
    ensure!(!documents.is_empty(), "there is no Region, FrontendCluster, Pool or Warmup of {GROUP} in these files");
    report(
        documents
            .iter()
            .flat_map(|document| schemas.check(&document.object).into_iter().map(|flaw| document.complain(flaw))),
    )?;

    // A manifest with no namespace goes where the others do.
    let named = BTreeSet::from_iter(
        documents.iter().map(|document| document.text("/metadata/namespace")).filter(|name| !name.is_empty()),
    );
    let usual = if named.len() == 1 { named.first().copied() } else { None }.unwrap_or("default");
    let mut namespaces = BTreeMap::<String, BTreeMap<_, &Document>>::new();
    for document in &documents {
        let namespace = Some(document.text("/metadata/namespace")).filter(|name| !name.is_empty()).unwrap_or(usual);
        let id = (document.text("/kind"), document.text("/metadata/name"));
        if let Some(first) = namespaces.entry(namespace.to_owned()).or_default().insert(id, document) {
            bail!(document.complain(("metadata.name".into(), format!("it is also defined in {}", first.place))));
        }
    }
    let build = |(namespace, documents): (String, BTreeMap<_, &Document>)| {
        let resources = resources(&namespace, documents.values().copied())?;
        report(resources.pools.iter().filter_map(|pool| {
            let flaw = adoption::check(pool.spec.adopt.as_ref()?)?;
            Some(documents[&("Pool", pool.metadata.name.as_deref()?)].complain(flaw))
        }))?;
        report(
            references::check(&resources)
                .into_iter()
                .map(|(kind, name, flaw)| documents[&(kind, name.as_str())].complain(flaw)),
        )?;
        Ok((namespace, resources))
    };
    let clusters = documents.iter().filter(|document| document.text("/kind") == "FrontendCluster");
    let clusters = clusters.map(|document| document.text("/metadata/name").to_owned()).collect();
    Ok(Loaded { namespaces: namespaces.into_iter().map(build).collect::<Result<_>>()?, clusters })
}

/// Refuses what the API server would refuse as an update: a change to a field that is fixed at creation.
pub fn check_change(old: &Resources, new: &Resources) -> Result<()> {
    let objects = |all: &Resources| {
        let kinds = [json!(all.regions), json!(all.clusters), json!(all.pools), json!(all.warmups)];
        Vec::from_iter(kinds.iter().filter_map(Value::as_array).flatten().cloned())
    };
    let id = |object: &Value| {
        [&object["kind"], &object["metadata"]["name"]].map(|part| part.as_str().unwrap_or_default()).join(" ")
    };
    let (schemas, old) = (Schemas::new(), BTreeMap::from_iter(objects(old).into_iter().map(|it| (id(&it), it))));
    report(objects(new).iter().flat_map(|object| {
        let flaws = old.get(&id(object)).map(|old| schemas.check_change(old, object)).unwrap_or_default();
        flaws.into_iter().map(move |(field, problem)| format!("{}: {field}: {problem}", id(object)))
    }))
}

fn report(faults: impl Iterator<Item = String>) -> Result<()> {
    let faults: Vec<_> = faults.collect();
    if faults.is_empty() { Ok(()) } else { bail!(faults.join("\n")) }
}

/// Keeps a document if it is Cistern's or is trying to be, and unpacks the lists that `kubectl get` prints.
fn collect(schemas: &Schemas, place: String, mut object: Value, documents: &mut Vec<Document>) -> Result<()> {
    ensure!(object.is_object(), "{place}: a manifest must be a mapping with apiVersion and kind");
    let (version, kind) =
        (object["apiVersion"].as_str().unwrap_or_default(), object["kind"].as_str().unwrap_or_default());
    let ours = version.to_lowercase().contains("cistern") || (schemas.has(kind) && !version.contains('.'));
    if kind.ends_with("List") && object["items"].is_array() {
        for (number, item) in (1..).zip(object["items"].as_array_mut().map(std::mem::take).unwrap_or_default()) {
            collect(schemas, format!("{place}, item {number}"), item, documents)?;
        }
    } else if ours {
        documents.push(Document { place, object });
    }
    Ok(())
}

/// Only names and specs are kept, so what a cluster has added makes no difference.
fn resources<'a>(namespace: &str, documents: impl Iterator<Item = &'a Document>) -> Result<Resources> {
    let mut resources = Resources::default();
    for document in documents {
        let mut spec = document.object["spec"].clone();
        schema::drop_nulls(&mut spec);
        let object = json!({ "metadata": { "name": document.text("/metadata/name"), "namespace": namespace, "generation": 1 }, "spec": spec });
        match document.text("/kind") {
            "Region" => serde_json::from_value(object).map(|region| resources.regions.push(region)),
            "FrontendCluster" => serde_json::from_value(object).map(|cluster| resources.clusters.push(cluster)),
            "Pool" => serde_json::from_value(object).map(|pool| resources.pools.push(pool)),
            _ => serde_json::from_value(object).map(|warmup| resources.warmups.push(warmup)),
        }
        .or_else(|error| bail!(document.complain(("spec".into(), error.to_string()))))?;
    }
    Ok(resources)
}
