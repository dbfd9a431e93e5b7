//! Keeps docs/commands.md and the ACL crate's list of names equal to the command table. `UPDATE_DOCS=1` rewrites them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use crate::dispatch::{Registry, Run};

fn reference() -> String {
    let registry = Registry::new(&[]).unwrap();
    let mut groups = BTreeMap::<_, String>::new();
    let listed = registry
        .all()
        .iter()
        .filter(|command| !matches!(command.run, Run::Subcommands) && command.sub_name() != Some("help"));
    for spec in listed.map(|command| &command.spec) {
        assert!(!spec.summary.is_empty(), "{} has no summary", spec.name);
        let usage =
            format!("{} {}", spec.name.to_uppercase().replace('|', " "), spec.syntax.replace('|', "\\|"));
        let categories: Vec<_> = spec.categories.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        writeln!(
            groups.entry(spec.group.name).or_default(),
            "| `{}` | {} | {} |",
            usage.trim_end(),
            spec.summary,
            categories.join(", ")
        )
        .unwrap();
    }
    let mut text = "# Commands\n\nGenerated from the command table. [Compatibility](compatibility.md) lists the differences from Redis.\n".to_owned();
    for (group, rows) in groups {
        write!(text, "\n## {group}\n\n| Command | What it does | ACL categories |\n|---|---|---|\n{rows}")
            .unwrap();
    }
    text
}

fn names() -> String {
    let registry = Registry::new(&[]).unwrap();
    let names: BTreeSet<_> = registry.all().iter().map(|command| command.spec.name).collect();
    names.into_iter().flat_map(|name| [name, "\n"]).collect()
}

#[test]
fn the_command_reference_is_current() {
    for (path, text) in [("../docs/commands.md", reference()), ("acl/src/command_names.txt", names())] {
        let path = format!("{}/{path}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        assert!(std::fs::read_to_string(path).unwrap() == text, "run this test with UPDATE_DOCS=1");
    }
}
