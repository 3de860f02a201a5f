#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    fieldpass_fuzz::pages::check(input);
});
