//! Inputs for the parsers that read what a peer, a disk or a caller gives. None may panic, hang or outgrow its input.

mod changes;
mod frame;
mod query;
mod segment;

pub struct Target {
    pub name: &'static str,
    /// Valid inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Some if the input was taken whole.
    pub run: fn(&[u8]) -> Option<()>,
}

pub static TARGETS: [Target; 4] = [
    Target { name: "frame", seeds: frame::seeds, run: frame::run },
    Target { name: "record", seeds: changes::seeds, run: changes::run },
    Target { name: "segment", seeds: segment::seeds, run: segment::run },
    Target { name: "query", seeds: query::seeds, run: query::run },
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_gets_through_its_parser_and_not_all_do_once_they_are_changed() {
        for Target { name, seeds, run } in &TARGETS {
            for (number, seed) in seeds().into_iter().enumerate() {
                assert_eq!(run(&seed), Some(()), "seed {number} of {name}");
                let changed = (0..seed.len()).map(|at| [&seed[..at], &[!seed[at]], &seed[at + 1..]].concat());
                assert!(changed.filter(|input| run(input).is_none()).count() > 0, "seed {number} of {name}");
            }
        }
    }
}
