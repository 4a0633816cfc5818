//! XML and YAML as one kind of tree, which remembers what has been read of it.

use std::cell::Cell;
use std::ops::RangeInclusive;

pub(super) const MAX_DEPTH: usize = 64;
pub(super) const MAX_NODES: usize = 200_000;
/// The name of each item of a YAML sequence.
pub(super) const ITEM: &str = "-";

/// An element, an attribute, a key or an item.
#[derive(Clone, Debug, Default)]
pub(super) struct Node {
    pub(super) name: String,
    pub(super) line: usize,
    pub(super) text: String,
    pub(super) children: Vec<Node>,
    pub(super) is_xml: bool,
    pub(super) is_taken: Cell<bool>,
}

impl Node {
    /// Marks it as carried over. Its children are marked one by one.
    pub(super) fn take(&self) -> &Self {
        self.is_taken.set(true);
        self
    }

    pub(super) fn peek<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.peek(name).next().is_some()
    }

    pub(super) fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Self> {
        self.peek(name).map(Self::take)
    }

    pub(super) fn child(&self, name: &str) -> Option<&Self> {
        self.all(name).next()
    }

    /// The child is taken only if its text makes sense.
    pub(super) fn read<'a, T>(&'a self, name: &str, parse: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        let child = self.peek(name).next()?;
        parse(child.text.trim()).inspect(|_| child.is_taken.set(true))
    }

    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.read(name, |text| Some(text).filter(|text| !text.is_empty()))
    }

    pub(super) fn flag(&self, name: &str) -> bool {
        self.read(name, |text| text.to_ascii_lowercase().parse().ok()).unwrap_or(false)
    }

    pub(super) fn number(&self, name: &str, range: RangeInclusive<i64>) -> Option<i64> {
        self.read(name, |text| text.parse().ok().filter(|number| range.contains(number)))
    }

    /// A limit that has a default. None if it is given, and makes no sense.
    pub(super) fn number_or(&self, name: &str, usual: i64) -> Option<i64> {
        self.peek(name).next().map_or(Some(usual), |_| self.number(name, 1..=i32::MAX.into()))
    }

    /// What XML writes as `<kind name="x">`, and YAML as `kind: {x: …}`. Nothing is taken but the names.
    pub(super) fn named<'a>(&'a self, kind: &str) -> Vec<(&'a str, &'a Self)> {
        let of_xml = |node: &'a Self| Some((node.peek("name").next()?.take().text.trim(), node));
        match self.is_xml {
            true => self.peek(kind).filter_map(of_xml).collect(),
            false => self.all(kind).flat_map(|all| &all.children).map(|node| (&*node.name, node)).collect(),
        }
    }

    pub(super) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Self)) {
        visit(self);
        self.children.iter().for_each(|child| child.walk(visit));
    }
}
