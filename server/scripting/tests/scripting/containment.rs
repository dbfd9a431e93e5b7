use crate::Engine;

#[test]
fn nothing_shared_can_be_changed() {
    let mut engine = Engine::new();
    for body in [
        "x = 1",
        "redis = nil",
        "redis.call = nil",
        "_G.string.upper = nil",
        "rawset(_G, 'x', 1)",
        "setmetatable(cjson, nil)",
        "table.insert(math, 1)",
        "getmetatable('').__index.upper = nil",
        "getmetatable('').__index = nil",
        "getmetatable(_G).__index = nil",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() loadstring('x = 1')() end)()",
        "for name, library in pairs(_G) do if name == 'redis' then library.call = nil end end",
    ] {
        engine.assert_fails(body, "Attempt to modify a readonly table");
    }
    assert_eq!(
        engine.eval("local _, all = pairs(redis) all.call = nil return type(redis.call)"),
        r#""function""#
    );
}

#[test]
fn there_are_no_files_and_no_bytecode() {
    let mut engine = Engine::new();
    for name in
        ["io", "os", "debug", "package", "require", "dofile", "loadfile", "print", "newproxy", "setfenv"]
    {
        engine.assert_fails(&format!("return {name}"), "nonexistent global variable");
    }
    engine.assert_fails("\x1bLua", "bytecode");
    engine.assert_fails("assert(loadstring(string.dump(function() end)))", "bytecode");
    engine.assert_fails(
        "local t = {string.dump(function() end)} assert(load(function() return table.remove(t) end))",
        "bytecode",
    );
}

#[test]
fn memory_is_bounded_and_comes_back() {
    let mut engine = Engine::new();
    let doubled = "local t = {('x'):rep(9000)} for i = 1, 14 do t = {t, t} end";
    for body in [
        "return ('x'):rep(1e9)",
        "local s = 'x' while true do s = s .. s end",
        "local t, s = {}, ('x'):rep(1e5) for i = 1, 1000 do t[i] = redis.call(s .. i) end",
        "return cjson.decode('[' .. ('[],'):rep(5e5) .. '1]')",
        "local s = ('x'):rep(1e6) load(function() return s end)",
        &format!("{doubled} return t"),
        &format!("{doubled} return cjson.encode(t)"),
        &format!("{doubled} return cmsgpack.pack(t)"),
    ] {
        engine.assert_fails(body, "not enough memory");
        assert!(engine.memory.used_bytes() < 2 << 20, "{body}");
    }
    engine.scripts.flush();
    assert_eq!(engine.memory.used_bytes(), 0);
}

#[test]
fn garbage_does_not_count_against_the_limit() {
    let body = "local s = ('x'):rep(1e6) for i = 1, 200 do local copy = s .. i end return 1";
    assert_eq!(Engine::new().eval(body), ":1");
}

#[test]
fn generated_scripts_make_room_but_loaded_ones_stay() {
    let mut engine = Engine::new();
    let pinned = engine.scripts.load(b"return 1", true).unwrap().name().to_owned();
    for number in 0..200 {
        assert_eq!(engine.eval(&format!("return #'{number:03}{:60000}'", "")), ":60003");
    }
    assert!(engine.scripts.get(pinned.to_uppercase().as_bytes()).is_some());
}

#[test]
fn depth_is_bounded() {
    const MAIN_THREAD_STACK_BYTES: usize = 8 << 20;
    std::thread::Builder::new().stack_size(MAIN_THREAD_STACK_BYTES).spawn(go_deep).unwrap().join().unwrap();
}

fn go_deep() {
    let mut engine = Engine::new();
    for (body, reason) in [
        ("local t = {} t[1] = t return t", "reached lua stack limit"),
        ("local t = {} t.map = {a = t} return t", "reached lua stack limit"),
        ("local t = {} t.a = t cjson.encode_max_depth(1e9) cjson.encode(t)", "excessive nesting (1001)"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e5))", "too many nested"),
        ("cmsgpack.unpack(('\\145'):rep(1e5))", "too many nested"),
        ("cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() ('x'):gsub('.', f) end f()", "stack overflow"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        (
            "local t = {} t.a = t local function f() pcall(string.gsub, 'x', '.', f) pcall(cjson.encode, t) end f() error('alive')",
            "alive",
        ),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("error({})", "unknown error"),
        ("table.insert()", "table expected, got no value"),
    ] {
        engine.assert_fails(body, reason);
    }
    let many = "local t = {} for i = 1, 7900 do t[i] = i end return #select(2, pcall(redis.call, unpack(t)))";
    assert_eq!(engine.eval(many), ":7900");
}

#[test]
fn a_script_cannot_outlast_being_stopped() {
    let mut engine = Engine::new();
    for body in [
        "spin()",
        "while true do pcall(spin) end",
        "while true do redis.pcall('ping') end",
        "while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "local function f(n) for i = 1, n do pcall(coroutine.wrap(f), n - 1) end end f(50)",
    ] {
        engine.assert_fails(&format!("local function spin() while true do end end {body}"), "Script killed");
    }
}

#[test]
fn decoders_survive_any_input() {
    let mut engine = Engine::new();
    let mut random = fastrand::Rng::with_seed(1);
    for (body, alphabet) in [
        ("cjson.encode(cjson.decode(ARGV[1]))", &br#"[]{}"\ud8:,-+.ex01n "#[..]),
        ("cmsgpack.pack(1, cmsgpack.unpack(ARGV[1]))", b"\0\x01\x81\x92\xa1\xc0\xc1\xca\xd3\xdb\xdd\xdf\xff"),
        ("struct.unpack(ARGV[1], ARGV[1])", b"bIc0s9!x>d "),
        ("struct.pack(ARGV[1], 1, -2, 1e300)", b"bIc0s9!x>d "),
    ] {
        let mut accepted = 0;
        for _ in 0..3000 {
            let input: Vec<u8> = (0..random.usize(..10)).map(|_| *random.choice(alphabet).unwrap()).collect();
            accepted += usize::from(engine.eval_with(body, &[&input]) == "nil");
        }
        assert!((1..3000).contains(&accepted), "{body}");
    }
}
