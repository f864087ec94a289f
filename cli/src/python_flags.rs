//! Translates the Python Hydra client's command lines into ours, so that scripts written for it keep working.

use std::ffi::OsString;

use clap::Parser;
use hydra_ndn::Name;
use hydra_protocol::FileName;

/// Every command line of the Python client has one of these flags, and none of ours does.
const PYTHON_ONLY_FLAGS: [&str; 4] = ["-f", "--filename", "-q", "--query"];

#[derive(Parser)]
#[command(name = "hydra", about = "The Python Hydra client's form of the commands")]
enum Python {
    /// Publish a file
    Insert {
        #[command(flatten)]
        file: File,
        /// The file to publish
        #[arg(short, long)]
        path: OsString,
        /// How many copies to keep
        #[arg(short, long)]
        copies: Option<OsString>,
        /// Ignored: the command returns once the file is safe
        #[arg(short, long, value_name = "SECONDS")]
        wait: Option<f64>,
    },
    /// Fetch a file, replacing the destination
    Fetch {
        #[command(flatten)]
        file: File,
        /// Where to put it
        #[arg(short, long, default_value = "./fetchedHydraFile")]
        path: OsString,
    },
    /// Delete a file
    Delete(File),
    /// Ask which files and nodes there are
    Query {
        #[command(flatten)]
        common: Common,
        /// /files, /nodes, /exnodes, /prefix/<prefix> or /file/<name>
        #[arg(short, long, value_parser = query)]
        query: Words,
        /// The node to ask
        #[arg(short, long)]
        nodename: Option<String>,
    },
}

#[derive(clap::Args)]
struct File {
    #[command(flatten)]
    common: Common,
    /// The file's name, as an NDN URI
    #[arg(short, long, value_parser = file_name)]
    filename: FileName,
}

#[derive(clap::Args)]
struct Common {
    /// The federation's prefix, which must be that of the settings
    #[arg(short, long)]
    repoprefix: Option<OsString>,
    /// The settings file
    #[arg(long)]
    config: Option<OsString>,
    /// The forwarder to use
    #[arg(long)]
    face: Option<OsString>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone)]
struct Words(Vec<OsString>);

fn file_name(uri: &str) -> anyhow::Result<FileName> {
    Ok(FileName::from_name(&uri.parse::<Name>()?)?)
}

fn query(uri: &str) -> anyhow::Result<Words> {
    let uri = uri.trim_start_matches('/');
    let words = match uri.split_once('/').unwrap_or((uri, "")) {
        ("files" | "prefix", "") => vec!["files".into()],
        ("nodes" | "exnodes", "") => vec!["nodes".into()],
        (kind @ ("file" | "prefix"), name) => {
            vec![kind.into(), file_name(&format!("/{name}"))?.to_string().into()]
        }
        _ => anyhow::bail!("a query is /files, /nodes, /exnodes, /prefix/<prefix> or /file/<name>"),
    };
    Ok(Words(words))
}

/// Translates arguments that are in the Python client's form, and returns others unchanged. It exits with a usage
/// error if they are in that form but are invalid.
pub fn translate(arguments: Vec<OsString>) -> Vec<OsString> {
    let is_python_command =
        arguments.get(1).is_some_and(|word| ["insert", "fetch", "delete", "query"].iter().any(|w| word == w));
    let is_python_flag = |word: &OsString| {
        PYTHON_ONLY_FLAGS.iter().any(|flag| word.to_string_lossy().split('=').next() == Some(flag))
    };
    if !is_python_command || !arguments.iter().take_while(|word| *word != "--").any(is_python_flag) {
        return arguments;
    }
    let option =
        |name: &str, value: Option<OsString>| value.map(|value| [name.into(), value]).into_iter().flatten();
    let mut ours = arguments[..2].to_vec();
    let (common, operands) = match Python::parse_from(&arguments) {
        Python::Insert { file, path, copies, wait: _ } => {
            ours.extend(option("--copies", copies));
            (file.common, vec!["--".into(), path, file.filename.to_string().into()])
        }
        Python::Fetch { file, path } => {
            (file.common, vec!["--force".into(), "--".into(), file.filename.to_string().into(), path])
        }
        Python::Delete(file) => (file.common, vec![file.filename.to_string().into()]),
        Python::Query { common, query, nodename } => {
            ours.extend(option("--node", nodename.map(|node| node.trim_start_matches('/').into())));
            (common, query.0)
        }
    };
    for (name, value) in
        [("--repoprefix", common.repoprefix), ("--config", common.config), ("--face", common.face)]
    {
        ours.extend(option(name, value));
    }
    ours.extend(common.json.then(|| "--json".into()).into_iter().chain(operands));
    ours
}
