use tidegate_event::{Dot, Epoch, Time};
use tidegate_wire::Notice;

use super::*;

/// Marks written like `a5b2`.
fn marks(text: &str) -> Marks {
    let dot = |at: usize| Dot {
        time: Time::from_millis(text[at + 1..][..1].parse().unwrap()),
        site: &text[at..][..1],
        epoch: Epoch(1),
    };
    (0..text.len()).step_by(2).map(dot).collect()
}

fn sites(names: &str) -> BTreeSet<SiteName> {
    names.chars().map(|name| name.to_string().parse().unwrap()).collect()
}

/// Each site's name, targets, seen marks and settled marks.
fn atlas(notices: &[[&str; 4]]) -> Atlas {
    let notice = |[site, targets, seen, settled]: &[&str; 4]| {
        let region = RegionNotice {
            targets: sites(targets),
            seen: marks(seen),
            settled: marks(settled),
            resolver: "x".into(),
            ..RegionNotice::default()
        };
        (site.parse().unwrap(), Notice { regions: [("r".parse().unwrap(), region)].into(), ..Notice::default() })
    };
    Atlas(notices.iter().map(notice).collect())
}

fn step_at_a(settling: &mut Settling, atlas: &Atlas) -> Step {
    settling.step(atlas, &"a".parse().unwrap(), &"r".parse().unwrap())
}

fn first_step(notices: &[[&str; 4]]) -> Step {
    step_at_a(&mut Settling::default(), &atlas(notices))
}

#[test]
fn a_site_without_links_forgets_at_once() {
    assert_eq!(first_step(&[["a", "", "a5", ""]]).forgotten, marks("a5"));
}

#[test]
fn a_site_further_on_that_has_not_been_heard_of_holds_everything_back_until_it_is_retired() {
    let mut chain = atlas(&[["a", "b", "a5", ""], ["b", "c", "a5", "a5"]]);
    assert_eq!(step_at_a(&mut Settling::default(), &chain), Step { awaited: sites("c"), ..Step::default() });
    chain.0.get_mut("b").unwrap().retired = sites("c");
    assert_eq!(step_at_a(&mut Settling::default(), &chain).forgotten, marks("a5"));
}

#[test]
fn a_write_is_settled_only_once_what_the_others_had_by_then_has_arrived() {
    let mut settling = Settling::default();
    assert_eq!(step_at_a(&mut settling, &atlas(&[["a", "b", "a5", ""], ["b", "a", "a4b2", ""]])).settled, marks(""));
    let step = step_at_a(&mut settling, &atlas(&[["a", "b", "a7b2", ""], ["b", "a", "a6b3", "a1"]]));
    assert_eq!((step.settled, step.forgotten), (marks("a4"), marks("a1")));
}

#[test]
fn the_writes_of_a_site_that_cannot_send_them_here_are_not_waited_for() {
    assert_eq!(first_step(&[["a", "b", "a5", ""], ["b", "", "a5b9", ""]]).settled, marks("a5"));
}

#[test]
fn the_foot_of_a_diamond_waits_for_both_its_sides() {
    let step = first_step(&[["d", "bc", "d5", ""], ["b", "a", "d5", ""], ["c", "a", "c1d5", ""], ["a", "", "d5", ""]]);
    assert_eq!((step.settled, step.awaited), (marks(""), sites("c")));
}

#[test]
fn nothing_is_settled_while_resolvers_differ() {
    let mut pair = atlas(&[["a", "b", "a5", ""], ["b", "a", "a5", ""]]);
    pair.0.get_mut("b").unwrap().regions.values_mut().for_each(|region| region.resolver = "y".into());
    assert_eq!(step_at_a(&mut Settling::default(), &pair).settled, marks(""));
}
