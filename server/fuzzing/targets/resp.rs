#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    pcache_fuzzing::resp(input);
});
