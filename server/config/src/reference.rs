//! Generates docs/settings.md, and fails when the committed page differs.

use crate::foreign::{IGNORED, REFUSED};
use crate::setting::{LIVE, PROTECTED};
use crate::table::SETTINGS;

const INTRODUCTION: &str = r#"# Server settings

<!-- Generated from server/config/src/table.rs by `UPDATE_DOCS=1 cargo test -p pcache-config`. -->

```sh
pcache-server /etc/redis/redis.conf --port 6380 --save 900 1
```

The server reads redis.conf as Redis does. A later line overrides an earlier one, and flags override the
file. `-` reads lines from standard input. Names, words and units may be in any letter case. The file may be
UTF-8 or UTF-16, with any line ending. An unknown name or a bad value stops the start, with its line.

A size is bytes, with an optional unit: `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb` (or `Ki`,
`Mi` and `Gi`) are powers of 1024.

`CONFIG SET` changes the settings marked live, either all that it names or none. Protected ones also need
`enable-protected-configs`. `CONFIG REWRITE` saves the running values in the file, and keeps its comments.

Three kinds of line are not settings, and `CONFIG GET` does not show them:

| Line | Meaning |
|---|---|
| `include PATH` | Reads another file at this point. The last part of the path may have wildcards. |
| `user NAME RULE…` | Defines an [ACL user](security.md). A later line for the same name replaces it. |
| `rename-command NAME NEW` | Gives a command another name. `""` removes it. |
"#;

fn code_list<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let code = |name: &str| format!("`{}`", if name.is_empty() { "\"\"" } else { name });
    names.into_iter().map(code).collect::<Vec<_>>().join(", ")
}

fn page() -> String {
    let mut page = INTRODUCTION.to_owned();
    for section in SETTINGS.chunk_by(|a, b| a.section == b.section) {
        page += &format!("\n## {}\n\n", section[0].section);
        page += "| Setting | Default | Values | Live | Meaning |\n|---|---|---|---|---|\n";
        for setting in section {
            let live = match (setting.has(LIVE), setting.has(PROTECTED)) {
                (false, _) => "no",
                (true, false) => "yes",
                (true, true) => "protected",
            };
            let (names, default) = (code_list(setting.names()), code_list([setting.default]));
            let (values, meaning) = ((setting.accepts)(), setting.description);
            page += &format!("| {names} | {default} | {values} | {live} | {meaning} |\n");
        }
    }
    page += "\n## Redis settings that are refused\n\nIgnoring these would not be safe.\n\n";
    page += "| Setting | Accepted values | Why |\n|---|---|---|\n";
    for row in REFUSED {
        let values = code_list(row.harmless.iter().copied());
        page += &format!("| `{}` | {values} | {} |\n", row.name, row.reason);
    }
    page += "\n## Redis settings that are ignored\n\n";
    page += "The file and `CONFIG SET` accept these, with a warning in the log. `CONFIG GET` does not show them.\n\n";
    page += "| Why | Settings |\n|---|---|\n";
    for (reason, names) in IGNORED {
        page += &format!("| {reason} | {} |\n", code_list(names.split(' ')));
    }
    page
}

#[test]
fn the_settings_page_matches_the_table() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/settings.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, page()).unwrap();
    }
    let committed = std::fs::read_to_string(path).unwrap();
    assert!(committed == page(), "docs/settings.md is stale: run UPDATE_DOCS=1 cargo test -p pcache-config");
}

#[test]
fn no_name_is_listed_twice() {
    let foreign = crate::foreign::Foreign::all().map(|(name, _)| name);
    let mut seen = std::collections::HashSet::new();
    for name in SETTINGS.iter().flat_map(|setting| setting.names()).chain(foreign) {
        assert!(!name.is_empty() && seen.insert(name), "'{name}'");
    }
}
