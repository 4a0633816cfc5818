//! Reading XML. No DTD or entity is ever fetched or expanded.

use anyhow::{Context, bail, ensure};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::tree::{MAX_DEPTH, MAX_NODES, Node};

pub(super) fn declared_encoding(bytes: &[u8]) -> Option<String> {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let Ok(Event::Decl(declaration)) = Reader::from_str(start.trim_start()).read_event() else { return None };
    Some(declaration.encoding()?.ok()?.into())
}

pub(super) fn parse(text: &str) -> anyhow::Result<Node> {
    let (mut reader, mut open) = (Reader::from_str(text), vec![Node { is_xml: true, ..Node::default() }]);
    reader.config_mut().expand_empty_elements = true;
    let (mut line, mut counted, mut nodes) = (1, 0, 0);
    loop {
        let at = reader.buffer_position() as usize;
        line += memchr::memchr_iter(b'\n', &text.as_bytes()[std::mem::replace(&mut counted, at)..at]).count();
        let place = || format!("line {line}");
        // The message of quick-xml's error repeats that of its source.
        let event = reader.read_event().map_err(|fault| anyhow::anyhow!("{fault}")).with_context(place)?;
        let last = open.len() - 1;
        match event {
            Event::Start(start) => {
                let element = element(&start, line).with_context(place)?;
                nodes += 1 + element.children.len();
                ensure!(last < MAX_DEPTH, "line {line}: elements are nested over {MAX_DEPTH} deep");
                ensure!(nodes <= MAX_NODES, "line {line}: there are over {MAX_NODES} elements and attributes");
                open.push(element);
            }
            Event::End(_) => {
                let element = open.remove(last);
                open.last_mut().with_context(place)?.children.push(element);
            }
            Event::Text(text) => open[last].text += &text,
            Event::CData(text) => open[last].text += &text,
            Event::GeneralRef(name) => {
                match (name.resolve_char_ref().with_context(place)?, resolve_predefined_entity(&name)) {
                    (Some(letter), _) => open[last].text.push(letter),
                    (_, Some(text)) => open[last].text += text,
                    _ => open[last].children.push(Node { name: format!("&{};", &*name), line, ..Node::default() }),
                }
            }
            Event::Eof if last > 0 => bail!("line {}: <{}> is never closed", open[last].line, open[last].name),
            Event::Eof => return Ok(open.remove(0)),
            _ => {}
        }
    }
}

fn element(start: &BytesStart<'_>, line: usize) -> anyhow::Result<Node> {
    let node = |name: &str| Node { name: name.into(), line, is_xml: true, ..Node::default() };
    let mut element = node(start.local_name().as_ref());
    for attribute in start.attributes() {
        let attribute = attribute?;
        let name = attribute.key.local_name();
        if attribute.key.as_namespace_binding().is_none() && name.as_ref() != "schemaLocation" {
            let text = attribute.normalized_value(XmlVersion::default());
            let text = text.with_context(|| {
                format!("`{}` has an entity, and none is expanded; write its text in its place", name.as_ref())
            })?;
            element.children.push(Node { text: text.into(), ..node(name.as_ref()) });
        }
    }
    Ok(element)
}
