//! Reading YAML.

use std::collections::HashMap;

use anyhow::{Context, ensure};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::MAX_FILE_BYTES;
use super::tree::{ITEM, MAX_DEPTH, MAX_NODES, Node};

struct Reader<'a> {
    parser: Parser<std::str::Chars<'a>>,
    /// Each with its height.
    anchors: HashMap<usize, (Node, usize)>,
    /// Copies count, so that aliases of aliases cannot fill the memory.
    nodes: usize,
    bytes: usize,
}

pub(super) fn parse(text: &str) -> anyhow::Result<Node> {
    let mut reader = Reader { parser: Parser::new_from_str(text), anchors: HashMap::new(), nodes: 0, bytes: 0 };
    let mut document = Node::default();
    loop {
        match reader.parser.peek()?.0 {
            Event::StreamEnd => return Ok(document),
            Event::StreamStart | Event::DocumentStart | Event::DocumentEnd => drop(reader.parser.next_token()?),
            _ => document.children.extend(reader.node(0)?.into_iter().flat_map(|root| root.children)),
        }
    }
}

fn height(node: &Node) -> usize {
    node.children.iter().map(|child| height(child) + 1).max().unwrap_or(0)
}

impl Reader<'_> {
    /// None at the end of a mapping or a sequence.
    fn node(&mut self, depth: usize) -> anyhow::Result<Option<Node>> {
        let (event, place) = self.parser.next_token()?;
        let mut node = Node { line: place.line(), ..Node::default() };
        let check_depth = |depth| {
            ensure!(depth <= MAX_DEPTH, "line {}: it is nested over {MAX_DEPTH} deep", place.line());
            Ok(())
        };
        check_depth(depth)?;
        let anchor = match event {
            Event::Alias(anchor) => {
                let (named, height) =
                    self.anchors.get(&anchor).with_context(|| format!("line {}: an alias holds itself", node.line))?;
                check_depth(depth + height)?;
                let copy = named.clone();
                return self.count(&copy, node.line).map(|()| Some(copy));
            }
            Event::Scalar(text, TScalarStyle::Plain, anchor, _) if text == "~" || text == "null" => anchor,
            Event::Scalar(text, _, anchor, _) => {
                node.text = text;
                anchor
            }
            Event::SequenceStart(anchor, _) => {
                while let Some(item) = self.node(depth + 1)? {
                    node.children.push(Node { name: ITEM.into(), ..item });
                }
                anchor
            }
            Event::MappingStart(anchor, _) => {
                node.children = self.entries(depth + 1)?;
                anchor
            }
            _ => return Ok(None),
        };
        self.count(&Node::default(), node.line)?;
        if anchor != 0 {
            self.count(&node, node.line)?;
            self.anchors.insert(anchor, (node.clone(), height(&node)));
        }
        Ok(Some(node))
    }

    fn entries(&mut self, depth: usize) -> anyhow::Result<Vec<Node>> {
        let (mut own, mut merged) = (Vec::<Node>::new(), Vec::new());
        while let Some(key) = self.node(depth)? {
            let value = self.node(depth)?.unwrap_or_default();
            match &*key.text {
                "<<" => merged.extend(
                    value
                        .children
                        .into_iter()
                        .flat_map(|child| if child.name == ITEM { child.children } else { vec![child] }),
                ),
                _ => own.push(Node { name: key.text, line: key.line, ..value }),
            }
        }
        let mut names: std::collections::HashSet<_> = own.iter().map(|entry| entry.name.clone()).collect();
        own.extend(merged.into_iter().filter(|entry| names.insert(entry.name.clone())));
        Ok(own)
    }

    fn count(&mut self, node: &Node, line: usize) -> anyhow::Result<()> {
        node.walk(&mut |node| {
            (self.nodes, self.bytes) = (self.nodes + 1, self.bytes + node.name.len() + node.text.len())
        });
        ensure!(
            self.nodes <= MAX_NODES && self.bytes <= MAX_FILE_BYTES,
            "line {line}: with its aliases, it has over {MAX_NODES} keys and values, or over 16 MiB"
        );
        Ok(())
    }
}
