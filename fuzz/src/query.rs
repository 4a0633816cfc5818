//! OQL: as a query over a few entries, and as a condition, a projection and an index.

use std::sync::Arc;
use std::time::Duration;

use tidegate_event::json;
use tidegate_query::{
    Access, Fragment, Index, IndexDefinition, Limits, Page, Predicate, Projection, Query, QueryError, Source, Worker,
};

use crate::changes::VALUE;

const LIMITS: Limits = Limits { timeout: Duration::from_millis(200), spent: Duration::ZERO, memory: 16 << 20 };
const ENTRIES: [(&str, &[u8]); 4] = [
    ("a", VALUE),
    ("b", br#"{"id":-9223372036854775808,"total":1e308,"tags":"\u00e9"}"#),
    ("c", b"[1,[2]]"),
    ("d", b"null"),
];

struct Region(Arc<Index>);

impl Source for Region {
    fn indexes(&self, _: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
        Ok(vec![("i".into(), self.0.clone())])
    }

    fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<Page, QueryError>> + '_> {
        Box::new(ENTRIES.chunks(2).map(move |shard| {
            let mut worker = Worker::new(fragment.clone(), false);
            shard
                .iter()
                .try_for_each(|(key, value)| worker.take(None, key, value).map(drop))
                .map(|()| worker.page(true))
        }))
    }

    fn shards(&self, _: &str, _: &Access) -> usize {
        2
    }
}

fn index(expression: &str) -> Option<Index> {
    Index::new("r", &IndexDefinition { expression: expression.into(), from: None }).ok()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let queries = [
        "SELECT DISTINCT r.id, r.tags[0] AS first FROM /r r WHERE r.id IN SET(7, $1) AND NOT r.note = 'it''s' ORDER BY r.id DESC LIMIT 3",
        "SELECT l.sku, COUNT(*), SUM(l.n), AVG(r.total), MAX(r.at) FROM /r r, r.lines l GROUP BY l.sku",
        "SELECT a.id FROM /r a, /r b WHERE a.id = b.id AND a.id IN (SELECT c.id FROM /r c WHERE c.total > 1.5e0)",
        "SELECT e.key FROM /r.entries e WHERE e.key LIKE 'a_%' OR IS_DEFINED(e.value.note)",
        "SELECT NVL(r.note, 'x').toUpperCase().substring(0, 1), r.id * 2 % 3 - 1 / 4 FROM /r r WHERE r.id = 7 AND r.at > TIMESTAMP '2026-01-01 00:00:00'",
    ];
    queries.map(|query| query.into()).into()
}

pub(crate) fn run(input: &[u8]) -> Option<()> {
    let text = str::from_utf8(input).ok()?;
    let (predicate, own, _) = (Predicate::parse(text), index(text), Projection::parse(text));
    for (key, value) in ENTRIES {
        let _ = (
            predicate.as_ref().map(|predicate| predicate.holds(key, value)),
            own.as_ref().map(|index| index.keys(key, value)),
        );
    }
    let (parameters, region) = (if text.contains("$1") { &["1"][..] } else { &[] }, Region(index("id")?.into()));
    let query = Query::parse(text, parameters).ok()?;
    query.explain(&region).ok()?;
    let check = |row: &[u8]| {
        assert!(
            !matches!(json::compact(row), Err(json::JsonError::Malformed { .. })),
            "{}",
            String::from_utf8_lossy(row)
        );
        Ok(())
    };
    query.run(&region, LIMITS, check).ok().map(drop)
}
