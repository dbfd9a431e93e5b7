use std::time::Instant;

use pcache_scripting::{Conflict, Libraries, Library, Memory};

use crate::run;

/// Each function returns the name of its library.
fn library(memory: &Memory, name: &str, functions: &[&str]) -> Library {
    let register =
        |function| format!("redis.register_function('{function}', function() return '{name}' end)\n");
    let source = format!("#!lua name={name}\n{}", functions.iter().map(register).collect::<String>());
    Library::compile(source.as_bytes(), memory, None, &mut |_, _| {}).unwrap()
}

#[test]
fn libraries_are_installed_together_or_not_at_all() {
    let (memory, mut libraries) = (Memory::default(), Libraries::default());
    let make = |name, functions: &[&str]| library(&memory, name, functions);
    let owner = |libraries: &Libraries, name: &[u8]| libraries.function(name).map(|script| run(&script, &[]));
    libraries.install(vec![make("a", &["f"]), make("b", &["g"])], Conflict::Refuse).unwrap();

    let refusal =
        libraries.install(vec![make("c", &["h"]), make("a", &["G"])], Conflict::Replace).unwrap_err();
    assert_eq!(refusal.to_string(), "ERR Function G already exists");
    assert_eq!((owner(&libraries, b"F").unwrap().as_str(), owner(&libraries, b"h")), (r#""a""#, None));

    libraries.install(vec![make("a", &["g"]), make("b", &["f"])], Conflict::Replace).unwrap();
    assert_eq!(owner(&libraries, b"f").unwrap(), r#""b""#);

    libraries.install(Vec::new(), Conflict::Flush).unwrap();
    assert_eq!((libraries.function_count(), memory.used_bytes()), (0, 0));
}

#[test]
fn loading_stops_at_its_deadline() {
    let source = b"#!lua name=a\nwhile true do pcall(function() while true do end end) end";
    let refusal =
        Library::compile(source, &Memory::default(), Some(Instant::now()), &mut |_, _| {}).err().unwrap();
    assert_eq!(refusal.to_string(), "ERR Error registering functions: ERR FUNCTION LOAD timeout");
}
