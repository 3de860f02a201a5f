//! The fuzz targets' checks, on seeded mutations of valid input.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngSeed, TestRunner};

#[test]
fn every_parser_accepts_its_seeds_and_survives_their_mutations() {
    let config = ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let byte = prop_oneof![any::<u8>(), proptest::sample::select(&b"\"\\[]{},:.#&-09e\n"[..])];
    let edits = vec((any::<Index>(), 0..6_usize, vec(byte, 0..4)), 1..4);
    for target in fieldpass_fuzz::targets() {
        for seed in &target.seeds {
            assert!((target.check)(seed), "{} refuses its own seed", target.name);
            let outcome = TestRunner::new(config.clone()).run(&edits, |edits| {
                let mut input = seed.clone();
                for (at, removed, inserted) in edits {
                    let at = at.index(input.len() + 1);
                    input.splice(at..(at + removed).min(input.len()), inserted);
                }
                (target.check)(&input);
                Ok(())
            });
            assert_eq!(outcome.err().map(|failure| failure.to_string()), None, "{}", target.name);
        }
    }
}
