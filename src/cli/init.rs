//! The `init` command, which writes a starter config from one of the recipes in `conf/recipes`.
//!
//! A recipe's first line is a comment that describes it. Its second line is a comment with the
//! command that creates a suitable grant.

use std::io::{ErrorKind, Write};
use std::path::Path;

use super::output;
use crate::process::failure::{Failure, Result};

macro_rules! recipes {
    ($($name:literal)*) => {
        [$(Recipe { name: $name, text: include_str!(concat!("../../conf/recipes/", $name, ".yaml")) }),*]
    };
}

const RECIPES: [Recipe; 14] = recipes!(
    "rest" "xapi" "openai" "azure-openai" "anthropic" "gemini" "github" "gitlab" "git" "pypi" "npm"
    "s3" "webdav" "mcp"
);

struct Recipe {
    name: &'static str,
    text: &'static str,
}

impl Recipe {
    /// Returns line `index` (from 0) without the prefix `start`, or "" if it lacks that prefix.
    fn line(&self, index: usize, start: &str) -> &'static str {
        self.text.lines().nth(index).and_then(|line| line.strip_prefix(start)).unwrap_or_default()
    }

    fn description(&self) -> &'static str {
        self.line(0, "# ")
    }

    /// Returns the commands to run next: one starts the proxy, and the other creates a grant.
    fn next_commands(&self, path: &Path) -> [String; 2] {
        let variables = self.text.split("{env: ").skip(1).filter_map(|rest| rest.split('}').next());
        let secrets: String = variables.map(|name| format!("{name}=… ")).collect();
        let program = match path == Path::new("keyward.yaml") {
            true => "keyward".into(),
            false => format!("keyward -c '{}'", path.display().to_string().replace('\'', r"'\''")),
        };
        [format!("{secrets}{program} run"), format!("{program}{}", self.line(1, "# Next: keyward"))]
    }
}

pub fn run(name: Option<&str>, path: &Path, json: bool) -> Result<()> {
    let Some(name) = name else { return list(json) };
    let recipe =
        RECIPES.iter().find(|recipe| recipe.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let names = RECIPES.map(|recipe| recipe.name).join(", ");
            Failure::usage(format!("there is no such recipe; choose one of {names}"))
        })?;
    let display_path = path.display();
    let written =
        std::fs::File::create_new(path).and_then(|mut file| file.write_all(recipe.text.as_bytes()));
    written.map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => {
            Failure::new(format!("{display_path} exists already; name another file with --config"))
        }
        _ => Failure::new(format!("cannot write {display_path}: {error}")),
    })?;
    let next = recipe.next_commands(path);
    if json {
        return output::json(
            &serde_json::json!({"config": display_path.to_string(), "next": next}),
        );
    }
    let [run, grant] = next;
    let is_sample = |line: &str| line.contains("upstream:") && line.contains("example.");
    let edit =
        if recipe.text.lines().any(is_sample) { " Put your server's URL in it." } else { "" };
    output::print(format_args!(
        "Wrote {display_path}.{edit} Start the proxy, and make a grant for each client:\n\n  {run}\n  {grant}"
    ))
}

fn list(json: bool) -> Result<()> {
    if json {
        let entry =
            |recipe: Recipe| serde_json::json!({"name": recipe.name, "for": recipe.description()});
        return output::json(&RECIPES.map(entry));
    }
    output::table_with_titles(
        ["RECIPE", "FOR"],
        RECIPES.map(|recipe| [recipe.name.into(), recipe.description().into()]),
    )?;
    output::remark("\n`keyward init RECIPE` writes one as keyward.yaml.");
    Ok(())
}
