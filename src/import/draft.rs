//! The configuration that is being written.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use tidegate_event::SiteName;
use tidegate_server::Config;
use toml::Value;
use unicode_normalization::UnicodeNormalization;

use crate::output::plain;

pub(super) const BATCH_SIZES: std::ops::RangeInclusive<i64> = 1..=1_000_000;
pub(super) const BATCH_MILLIS: std::ops::RangeInclusive<i64> = 0..=3_600_000;

pub(super) const SECONDS: std::ops::RangeInclusive<i64> = 0..=i32::MAX as i64;

/// In the order of the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Kind {
    Site,
    Receiver,
    Region,
    Sender,
    Listener,
}

#[derive(Default)]
pub(super) struct Table {
    pub(super) name: String,
    notes: Vec<String>,
    keys: Vec<(String, Value)>,
    /// The keys that the reader must fill in. The file does not start until then.
    blanks: Vec<(&'static str, Value)>,
    /// It is written as a comment.
    is_off: bool,
}

/// A configuration as text.
pub(super) struct Finished {
    pub(super) text: String,
    /// The same without the keys that must be filled in, so that the rest can be checked.
    pub(super) text_without_blanks: String,
    pub(super) notes: usize,
    pub(super) blanks: usize,
}

pub(super) struct Draft {
    /// The name that the user has given.
    site: Option<SiteName>,
    tables: BTreeMap<(Kind, String), Table>,
    /// How many tables have wanted each name.
    claims: HashMap<(Kind, String), usize>,
}

/// The nearest name that we allow.
pub(super) fn fit(name: &str, kind: Kind) -> String {
    let (marks, most) = if kind == Kind::Region { ("-_./", 245) } else { ("-_.", 56) };
    let name: String = name.nfc().map(|c| if c.is_alphanumeric() || marks.contains(c) { c } else { '-' }).collect();
    if name.is_empty() { "unnamed".into() } else { name[..name.floor_char_boundary(most)].into() }
}

fn key(name: &str) -> String {
    let is_bare = name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_".contains(&c));
    if is_bare { name.into() } else { Value::from(name).to_string() }
}

impl Table {
    pub(super) fn set(&mut self, key: &str, value: impl Into<Value>) -> &mut Self {
        self.keys.retain(|(other, _)| other != key);
        self.keys.push((key.into(), value.into()));
        self
    }

    pub(super) fn note(&mut self, text: impl Into<String>) -> &mut Self {
        let text = text.into();
        if self.notes.last() != Some(&text) {
            self.notes.push(text);
        }
        self
    }

    /// With none, the table is of no use yet.
    pub(super) fn set_regions(&mut self, regions: Vec<String>) -> &mut Self {
        if regions.is_empty() {
            self.is_off = true;
            self.note("No region feeds this queue. List some, and take the comment marks away.");
        }
        self.set("regions", regions)
    }

    pub(super) fn set_eviction(&mut self, policy: &str, limit: (&str, Value), destroys: bool) {
        let keys = [("policy", policy.into()), limit, ("action", if destroys { "destroy" } else { "overflow" }.into())];
        self.set("eviction", toml::Table::from_iter(keys.map(|(key, value)| (key.into(), value))));
        self.note("The limit of `eviction` was for each member. Here it is for the whole site, without copies.");
    }

    /// For a region whose data was in a database. Without a store, what it evicts or expires would be gone, and no
    /// write would reach the database. `former` says what the region had.
    pub(super) fn require_store(&mut self, former: &str, mut keys: toml::Table) {
        let url =
            self.blank("STORE_URL", former, "give its `store` the URL of the database, like postgres://host/name");
        keys.insert("url".into(), url);
        self.blanks.push(("store", keys.into()));
    }

    /// For a region whose writes Java code could veto.
    pub(super) fn require_writer(&mut self, former: &str) {
        let script = self.blank("WRITER", former, "give its `writer` the file of a script that does the same");
        self.blanks.push(("writer", toml::Table::from_iter([("script".into(), script)]).into()));
    }

    /// For a region whose entries got their deadlines from Java code, and so may have outlived the region's own.
    pub(super) fn require_ttl_field(&mut self, former: &str) {
        let field = self.blank("TTL_FIELD", former, "give `ttl-field` the field that holds each entry's lifetime");
        self.blanks.push(("ttl-field", field));
    }

    /// A variable whose error says what to fill in.
    fn blank(&mut self, suffix: &str, former: &str, task: &str) -> Value {
        self.note(format!("It had {former}, so this file does not start until you {task}."));
        let name = &self.name;
        let prefix = name.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        // A shell cannot set a variable whose name begins with a digit.
        let prefix = if prefix.starts_with(|c: char| c.is_ascii_digit()) { format!("_{prefix}") } else { prefix };
        format!("${{{prefix}_{suffix}:?region {name} had {former}; {task}, or remove that key to do without}}").into()
    }

    pub(super) fn hold_for_filter(&mut self) {
        self.set("paused", true).note("It had a filter in Java, so it begins paused. Write the filter as `where` and `select`, and then resume it.");
    }

    /// For a region. False if we have no such index.
    pub(super) fn add_index(&mut self, name: &str, index: Value) -> bool {
        let name = format!("indexes.{}", key(&fit(name, Kind::Listener)));
        let trial = format!("site.name = 'a'\n[region.{}]\n{name} = {index}", key(&self.name));
        let has_room = self.keys.iter().filter(|(other, _)| other.starts_with("indexes.")).count() < 32;
        let fits = has_room
            && self.keys.iter().all(|(other, _)| *other != name)
            && Config::parse(&literal(&trial), Path::new("")).is_ok();
        if fits {
            self.set(&name, index);
        }
        fits
    }
}

/// So that nothing is taken for a variable.
fn literal(text: &str) -> String {
    text.replace("${", "$${")
}

impl Draft {
    pub(super) fn new(site: Option<SiteName>) -> Self {
        Self { site, tables: BTreeMap::new(), claims: HashMap::new() }
    }

    /// The table for what the other product calls `name`.
    pub(super) fn table(&mut self, kind: Kind, name: &str) -> &mut Table {
        self.tables.entry((kind, name.into())).or_insert_with(|| {
            let mut table = Table::default();
            if kind >= Kind::Region {
                table.name = fit(name, kind);
                while let claims @ 2.. =
                    *self.claims.entry((kind, table.name.clone())).and_modify(|claims| *claims += 1).or_insert(1)
                {
                    table.name = format!("{}-{claims}", table.name);
                }
                if table.name != name {
                    table.note(format!("It was called {name:?}."));
                }
            }
            table
        })
    }

    /// Names the site, unless the user has. No site sends to itself.
    pub(super) fn name_site(&mut self, wanted: &str, remotes: &[String], why: &str) {
        let mut names = std::iter::once(fit(wanted, Kind::Site)).chain((2..).map(|n| format!("site-{n}")));
        let name = self
            .site
            .as_ref()
            .map(ToString::to_string)
            .or_else(|| names.find(|name| !remotes.contains(name)))
            .unwrap_or_default();
        if self.site.is_none() && (!why.is_empty() || name != wanted) {
            let clash = if remotes.iter().any(|remote| remote == wanted) {
                format!("Another site is {wanted:?}. ")
            } else {
                String::new()
            };
            self.table(Kind::Site, "").note(format!(
                "{why}{clash}Choose the name now, since it never changes. Other sites' senders must use it."
            ));
        }
        self.table(Kind::Site, "").set("name", name);
    }

    pub(super) fn add_receiver(&mut self, port: i64) {
        let receiver = self.table(Kind::Receiver, "").set("listen", format!("127.0.0.1:{port}"));
        receiver
            .note("For senders on other machines, add [tls] (`tidegate certs` makes its files) and listen on 0.0.0.0.");
    }

    pub(super) fn finish(mut self, leftovers: &[String]) -> Finished {
        let text = self.render(leftovers);
        let notes = leftovers.len() + self.tables.values().map(|table| table.notes.len()).sum::<usize>();
        let blanks = self.tables.values().map(|table| table.blanks.len()).sum();
        self.tables.values_mut().for_each(|table| table.blanks.clear());
        Finished { text, text_without_blanks: self.render(leftovers), notes, blanks }
    }

    fn render(&self, leftovers: &[String]) -> String {
        let mut text = String::new();
        for ((kind, _), table) in &self.tables {
            text.extend(table.notes.iter().map(|note| format!("# {}\n", plain(note))));
            let kind_name = format!("{kind:?}").to_lowercase();
            let heading = if *kind >= Kind::Region { format!("{kind_name}.{}", key(&table.name)) } else { kind_name };
            let mut keys: String =
                table.keys.iter().map(|(key, value)| literal(&format!("{key} = {value}\n"))).collect();
            keys.extend(table.blanks.iter().map(|(key, value)| format!("{key} = {value}\n")));
            let mark = if table.is_off { "# " } else { "" };
            text.extend(format!("[{heading}]\n{keys}").lines().map(|line| format!("{mark}{line}\n")));
            text.push('\n');
        }
        if !leftovers.is_empty() {
            text += "# Not carried over:\n";
            text.extend(leftovers.iter().map(|note| format!("# - {}\n", plain(note))));
        }
        text.trim_end().to_owned() + "\n"
    }
}
